import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cdajax
from cdajax.kernels import cda
from cdajax.kernels.moves import levels, shifts, transport
from tests.checks import Z_LIMIT
from tests.joint import joint_errors
from tests.mixed_cases import KINDS, LAYOUTS, REPLICATES, X, family_options, simulate_joint, untuned_plan
from tests.planted import CAUGHT, accept_above, compile_afresh, make_certain


def joint_test(kind, spoil=lambda calibration: calibration):
    prior, positions, y = simulate_joint(kind)

    def plan_for(y):
        options = family_options(kind, 2) | {"prior": prior, "group_prior": cdajax.HalfStudentT(4, 1)}
        model = cdajax.from_arrays(X, y, groups=LAYOUTS[kind], **options)
        return untuned_plan(model, spoil)

    return joint_errors(positions, y, plan_for, replicates=REPLICATES[kind]).max()


@pytest.mark.parametrize(
    "kind", [kind if kind == "logit" else pytest.param(kind, marks=pytest.mark.long) for kind in KINDS]
)
def test_joint_distribution(kind):
    assert joint_test(kind) < Z_LIMIT


def poor(calibration):
    return calibration._replace(
        surrogates=tuple(own._replace(shape=3 * own.shape, linear=own.linear + 0.5) for own in calibration.surrogates),
        followers=tuple(own._replace(pull=own.pull + 1, response=-own.response) for own in calibration.followers),
    )


def test_joint_distribution_under_a_poor_calibration():
    assert joint_test("poisson", poor) < Z_LIMIT


def test_joint_distribution_catches_a_shift_that_changes_the_rows():
    assert joint_test("poisson", lambda parts: parts._replace(twins=tuple(twin / 2 for twin in parts.twins))) > CAUGHT


@pytest.mark.parametrize(
    "bug",
    [
        (levels, "surrogate_change", lambda surrogate, tilt, change: change * surrogate.linear),
        (transport, "_sum_of_logs", lambda values: 0.8 * jnp.log(values).sum()),
    ],
    ids=["accept", "jacobian"],
)
def test_joint_distribution_catches_a_planted_bug(bug, monkeypatch):
    monkeypatch.setattr(*bug)
    compile_afresh(monkeypatch, cda)
    assert joint_test("poisson") > CAUGHT


@pytest.mark.long
@pytest.mark.parametrize("move", [levels, shifts, transport], ids=["levels", "standard deviations", "transport"])
def test_joint_distribution_catches_a_move_that_always_accepts(move, monkeypatch):
    (accept_above if move is transport else make_certain)(monkeypatch, move)
    compile_afresh(monkeypatch, cda)
    assert joint_test("poisson", poor) > CAUGHT


@pytest.fixture(scope="module")
def model():
    return cdajax.from_arrays(X, [0, 2, 1, 5], family="poisson", groups=LAYOUTS["poisson"] | {"row": np.arange(4)})


def test_a_step_traces_once_keeps_its_cache_true_and_rejects_nan(model):
    traces = []

    @jax.jit
    def step(key, state, parameters):
        traces.append(1)
        return cda.as_top_level_api(model, **parameters).step(key, state)

    parameters = untuned_plan(model).sampler.parameters
    init = jax.jit(cdajax.cda(model, stamp=model.stamp, **parameters).init)
    state = init(model.initial_position(), jax.random.key(0))
    for seed in range(50):
        state, info = step(jax.random.key(seed), state, parameters)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), state, init(state.position))
    state, info = step(jax.random.key(50), state, untuned_plan(model, stretch=np.nan).sampler.parameters)
    assert info.acceptance_rate == 0 and not info.is_accepted
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
    assert len(traces) == 1


@pytest.mark.parametrize("x64", [True, False])
def test_lowers_for_accelerators_without_host_calls(model, x64):
    parameters = jax.tree.map(np.asarray, untuned_plan(model).sampler.parameters)
    position = jax.tree.map(np.asarray, model.initial_position())
    with jax.enable_x64(x64):
        algorithm = cdajax.cda(model, stamp=model.stamp, **parameters)
        state = jax.eval_shape(algorithm.init, position)
        step = jax.jit(jax.vmap(algorithm.step, (0, None)))
        exported = jax.export.export(step, platforms=["cuda", "tpu"])(jax.random.split(jax.random.key(0)), state)
    assert "callback" not in exported.mlir_module()
    assert {str(leaf.dtype) for leaf in exported.out_avals} == {"bool", "float64" if x64 else "float32"}
