"""The kernel as a BlackJAX program uses it."""

import re

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cdajax
from cdajax.adaptation.pilot import Pilot
from cdajax.kernels.chains import advance, chain_keys, start_chains
from cdajax.runtime.platforms import accelerator_form
from cdajax.sampling.float32 import narrow
from cdajax.sampling.settings import find_planner
from tests.checks import Z_LIMIT, errors_between
from tests.datasets import KINDS, three_events


def tuned(model, **options):
    adaptation = cdajax.calibration_adaptation(model, **options)
    (state, parameters), _ = adaptation.run(jax.random.key(0), model.initial_position(), num_steps=100)
    return cdajax.cda(model, **parameters), state


@pytest.fixture(scope="module")
def model():
    return cdajax.from_arrays(*three_events(6000))


@pytest.fixture(scope="module")
def algorithm(model):
    return tuned(model, radius=3.0)[0]


@pytest.mark.end_to_end
def test_it_swaps_with_nuts_under_run_inference_algorithm(model, algorithm):
    assert isinstance(algorithm, blackjax.base.SamplingAlgorithm)
    runs = []
    for each in (algorithm, blackjax.nuts(model.logdensity_fn, 0.25, jnp.ones(2))):
        _, (states, info) = blackjax.util.run_inference_algorithm(
            jax.random.PRNGKey(1), each, 4000, initial_position=model.initial_position()
        )
        assert info.acceptance_rate.mean() > 0.7
        runs.append(states.position["beta"][None])
    assert errors_between(*runs).max() < Z_LIMIT


def test_step_traces_once_and_vmap_changes_no_chain(model, algorithm):
    traces = []
    step = jax.jit(lambda key, state: (traces.append(1), algorithm.step(key, state))[1])
    keys = jax.random.split(jax.random.key(2), 8)
    starts = {"beta": model.initial_position()["beta"] + jnp.linspace(-2, 0.5, 8)[:, None]}
    together, info = jax.jit(jax.vmap(algorithm.step))(keys, jax.vmap(algorithm.init)(starts))
    assert 0 < (info.rows_read == 6000).sum() < 8
    for chain, key in enumerate(keys):
        alone, alone_info = step(key, algorithm.init({"beta": starts["beta"][chain]}))
        np.testing.assert_allclose(alone.position["beta"], together.position["beta"][chain])
        np.testing.assert_allclose(alone_info.acceptance_rate, info.acceptance_rate[chain])
        step(key, alone)
    assert len(traces) == 1


@pytest.mark.parametrize("thinned", [True, False])
def test_nothing_has_the_size_of_chains_by_rows(model, algorithm, thinned):
    position = model.initial_position()
    algorithm = algorithm if thinned else cdajax.cda(model, cdajax.calibrate(model, position))
    states = jax.vmap(lambda _: algorithm.init(position))(jnp.arange(37))
    text = str(jax.make_jaxpr(jax.vmap(algorithm.step))(jax.random.split(jax.random.key(0), 37), states))
    shapes = {tuple(map(int, found.split(","))) for found in re.findall(r"\w\[([\d,]+)\]", text)}
    assert any(37 in shape for shape in shapes) and any(6000 in shape for shape in shapes)
    assert max(np.prod(shape) for shape in shapes if 37 in shape) < 37 * 6000


def assert_lowers(algorithm, state):
    states = jax.tree.map(lambda leaf: jnp.stack([leaf] * 3), state)
    keys = jax.random.split(jax.random.PRNGKey(0), 3)
    step = jax.jit(lambda keys, states: jax.tree.leaves(jax.vmap(algorithm.step)(keys, states)))
    with accelerator_form(True):
        for platform in ("cuda", "tpu"):
            assert "callback" not in jax.export.export(step, platforms=[platform])(keys, states).mlir_module()


@pytest.mark.parametrize("kind", KINDS)
def test_every_family_lowers_for_cuda_and_tpu(kind):
    from cdajax.adaptation.survey import build_guide, survey_rows
    from cdajax.adaptation.thinning import build_thinning
    from cdajax.kernels.moves.trajectory import Trajectory

    model = cdajax.from_arrays(*three_events(500), prior=cdajax.StudentT(4, 0, 5), **KINDS[kind])
    position, survey = model.initial_position(), survey_rows(model, *model.approximation[:2], 3.0)
    calibration = cdajax.calibrate(model, position, latent="polya_gamma" if kind == "logit" else "inverse_gaussian")
    trajectory = Trajectory(build_guide(model, survey), survey.scale, np.float64(0.5), np.int32(3))
    algorithm = cdajax.cda(model, calibration, judge=build_thinning(model, survey), moves=(None, trajectory))
    assert_lowers(algorithm, algorithm.init(position))


@pytest.mark.filterwarnings("error::UserWarning")
def test_it_runs_in_a_program_that_leaves_64_bit_off(model):
    with jax.enable_x64(False):
        algorithm, state = tuned(model, radius=3.0)
        _, (states, info) = blackjax.util.run_inference_algorithm(
            jax.random.key(1), algorithm, 500, initial_state=state
        )
        assert states.position["beta"].dtype == jnp.float32 and info.is_accepted.mean() > 0.7
        assert_lowers(algorithm, state)
        assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    "options, message",
    [
        ({"latent": "polya-gamma"}, "Did you mean 'polya_gamma'"),
        ({"size": -1}, "`size` is -1"),
        ({"radius": -1}, "above 0"),
        ({"sise": 3}, "Did you mean 'size'"),
    ],
)
def test_bad_options(model, options, message):
    with pytest.raises(cdajax.InputError, match=message):
        cdajax.calibration_adaptation(model, **options)


def test_calibrate_points_a_mixed_model_to_its_warm_up():
    mixed = cdajax.from_arrays(np.ones((4, 1)), [0, 1, 1, 0], groups={"g": [0, 0, 1, 1]})
    with pytest.raises(cdajax.InputError, match="calibration_adaptation"):
        cdajax.calibrate(mixed, {})


@pytest.mark.parametrize("sampler, groups", [("cda", None), ("nuts", None), ("nuts", np.arange(5000) % 7)])
def test_the_drivers_loop_lowers_with_the_data_as_arguments(sampler, groups, monkeypatch):
    def untuned(logdensity, key, position, *_, visits=(), **__):
        return {"step_size": 0.1, "inverse_mass_matrix": np.ones(len(position))}, dict.fromkeys(
            visits, np.asarray(position)
        )

    monkeypatch.setattr("cdajax.adaptation.nuts.adapt_nuts", untuned)
    monkeypatch.setattr(
        "cdajax.adaptation.coefficients.run_pilot", lambda sampler, key, starts, steps: Pilot(starts, None, {})
    )
    model = cdajax.from_arrays(*three_events(5000), groups=groups)
    options = {"radius": 3.0, "trajectory": False} if sampler == "cda" else {}
    plan = narrow(find_planner(model, sampler, options)(model, jax.random.key(0), 4, None))
    with jax.enable_x64(False):
        states = jax.eval_shape(start_chains, plan.sampler, plan.starts)
        traced = advance.trace(plan.sampler, chain_keys(jax.random.key(0), 4), states, 0, 1, 1, 10, None)
        for platform in ("cuda", "tpu"):
            text = traced.lower(lowering_platforms=(platform,)).as_text()
            assert "callback" not in text and "f64" not in text
            assert "tensor<5000x2xf32>" in text and not re.search(r"constant dense<[^>]{99,}> : tensor<5000", text)
