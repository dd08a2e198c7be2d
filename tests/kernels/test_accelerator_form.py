"""The code that is written for an accelerator, run on the CPU."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cdajax
from cdajax.kernels import cda, steps
from cdajax.kernels.judges import thinning
from cdajax.kernels.judges.rare_work import if_due
from cdajax.random.gamma import gamma_or_nan
from cdajax.random.noise import open_uniforms
from cdajax.random.poisson import poisson_places
from cdajax.random.streams import branch, fast_key
from cdajax.runtime.platforms import Fixed, accelerator_form
from cdajax.runtime.products import times
from tests.checks import Z_LIMIT, errors_against_truth, errors_between
from tests.datasets import draws_of, three_events, three_events_truth
from tests.kernels import test_joint_distribution as joint
from tests.kernels.moves import test_subsampled as subsampled
from tests.planted import CAUGHT, compile_afresh

pytestmark = pytest.mark.usefixtures("as_on_an_accelerator")
long = pytest.mark.long


def keys(count):
    return jax.vmap(fast_key)(jax.random.split(jax.random.key(0), count))


@pytest.mark.parametrize("rows, width", [(5, 1), (40, 15), (40, 17), (40, 32), (9000, 20), (40, 33)])
def test_products_and_their_derivatives(rows, width):
    rng = np.random.default_rng(0)
    matrix, vector = rng.normal(size=(rows, width)), rng.normal(size=width)
    value, slope = jax.jit(jax.value_and_grad(lambda x: jnp.sin(times(matrix, x)).sum()))(vector)
    np.testing.assert_allclose(value, np.sin(matrix @ vector).sum())
    np.testing.assert_allclose(slope, np.cos(matrix @ vector) @ matrix)


def test_float32_noise_is_uniform_and_independent_between_parts_and_neighbouring_seeds():
    def draw(seed):
        key = fast_key(jax.random.key(seed))
        return jnp.concatenate(
            [part for k in range(2) for part in open_uniforms(branch(key, k), [2, 1, 2], jnp.float32)]
        )

    noise = np.asarray(jax.jit(jax.vmap(draw))(jnp.arange(40_001)), float)
    assert noise.min() > 0 and noise.max() < 1 and stats.kstest(noise.ravel(), "uniform").pvalue > 1e-4
    assert np.abs(np.corrcoef(np.hstack([noise[1:], noise[:-1]]).T) - np.eye(20)).max() < Z_LIMIT / 200


def test_gamma_draws_are_exact_and_seldom_fail():
    shapes = np.array([0.51, 1.0, 2.5, 40.0])
    draws = np.asarray(jax.jit(jax.vmap(gamma_or_nan, (0, None)))(keys(100_000), jnp.asarray(shapes)))
    assert np.isnan(draws).mean() < 2e-5
    for shape, own in zip(shapes, draws.T, strict=True):
        assert stats.kstest(own[~np.isnan(own)], stats.gamma(shape).cdf).pvalue > 1e-4


@pytest.mark.parametrize("least", [0.0, 9.0, 100.0])
def test_a_poisson_number_of_places_is_marked(least):
    rates, places = jax.jit(jax.vmap(lambda key: poisson_places(key, jnp.float64(least), 256)))(keys(40_000))
    counts, rate = np.asarray(places).sum(axis=1), float(rates[0])
    assert least <= rate <= max(1.2 * least, 8)
    assert abs(counts.mean() - rate) < Z_LIMIT * (rate / 40_000) ** 0.5
    assert abs(counts.var() / rate - 1) < Z_LIMIT * ((2 + 1 / rate) / 40_000) ** 0.5


@pytest.mark.parametrize("shape", [(), (5,), (40,), (4, 10)])
def test_rare_work_is_done_for_none_a_few_or_all(shape):
    def one(is_due, own):
        return if_due(lambda own, shared: own * shared, is_due, -own, own, jnp.float64(3))

    for _ in shape:
        one = jax.vmap(one)
    rng, one = np.random.default_rng(0), jax.jit(one)
    for due in 0, 1, 8, 9, 40:
        own, is_due = rng.random(shape), (rng.permutation(int(np.prod(shape))) < due).reshape(shape)
        np.testing.assert_allclose(one(is_due, own), np.where(is_due, 3 * own, -own))


def sweep_asymmetry():
    """A reversible step from a normal's own draws keeps it, and has a symmetric covariance between start and end."""
    precision, pull = np.array([[2.0, 0.9, -0.5], [0.9, 1.0, 0.2], [-0.5, 0.2, 3.0]]), np.array([1.0, -2.0, 0.5])
    covariance, count = np.linalg.inv(precision), 100_000
    old = np.random.default_rng(0).multivariate_normal(covariance @ pull, covariance, count)
    packed = steps.pack_gaussian(precision, pull)
    new = np.asarray(jax.jit(jax.vmap(lambda key, x: steps.sweep_gaussian(key, packed, x, -0.3)))(keys(count), old))
    pairs = [(j, k) for j in range(3) for k in range(j + 1)]
    changes = [*(new - old).T, *(new[:, j] * new[:, k] - old[:, j] * old[:, k] for j, k in pairs)]
    changes += [new[:, j] * old[:, k] - old[:, j] * new[:, k] for j, k in pairs if k < j]
    return max(abs(change.mean()) / change.std() * count**0.5 for change in changes)


def test_the_sweep_over_coordinates_is_reversible_and_one_in_a_fixed_order_is_not(monkeypatch):
    assert sweep_asymmetry() < Z_LIMIT
    monkeypatch.setattr(steps, "open_uniform", lambda key, shape, dtype: jnp.ones(shape, dtype))
    assert sweep_asymmetry() > CAUGHT


@cache
def three_events_kernel():
    """With this radius and capacity, about half of the steps overflow."""
    model = cdajax.from_arrays(*three_events(), prior=cdajax.Flat())
    with accelerator_form(False):
        warm_up = cdajax.calibration_adaptation(model, radius=1.6, trajectory=False)
        (state, parameters), _ = warm_up.run(jax.random.key(0), model.initial_position())
    return model, state, parameters | {"judge": replace(parameters["judge"], capacity=Fixed(192))}


def fixed_work_errors(chains, steps, capacity=None):
    model, state, parameters = three_events_kernel()
    judge = replace(parameters["judge"], capacity=capacity) if capacity else parameters["judge"]
    algorithm = cdajax.cda(model, **parameters | {"judge": judge})

    def step(state, key):
        state, info = algorithm.step(key, state)
        return state, (state.position["beta"], info)

    run = jax.jit(jax.vmap(lambda key: jax.lax.scan(step, state, jax.random.split(key, steps))[1]))
    starts = jax.random.split(jax.random.key(1), chains)
    assert str(run.trace(starts).jaxpr).count("while[") == 0
    draws, info = run(starts)
    overflows = np.mean(info.rows_read == len(model.rows.y))
    assert not info.broken_bounds.any() and (overflows == 1 if capacity else 0.2 < overflows < 0.8)
    return errors_against_truth(np.asarray(draws)[:, 100:], *three_events_truth("logit")).max()


@pytest.mark.parametrize("capacity", [None, pytest.param(Fixed(512), marks=long)], ids=["overflowing", "small table"])
def test_fixed_work_gives_the_posterior(capacity):
    assert fixed_work_errors(16, 3000, capacity) < Z_LIMIT


@long
@pytest.mark.parametrize("bug", ["no pass on overflow", "no drawn rows"])
def test_a_planted_bug_in_the_fixed_work_is_caught(bug, monkeypatch):
    three_events_kernel()
    if bug == "no pass on overflow":
        monkeypatch.setattr(thinning, "if_due", lambda work, is_due, otherwise, *_: otherwise)
    else:
        monkeypatch.setattr(
            thinning, "if_due", lambda work, due, otherwise, *rest: if_due(work, due, 0 * otherwise, *rest)
        )
    assert fixed_work_errors(16, 12_000) > CAUGHT


@long
@pytest.mark.parametrize(
    "case",
    [
        joint.GIBBS,
        joint.ROAMING,
        ("cda", "logit", "student", joint.THINNED),
        ("cda", "negative_binomial", "normal", {}),
    ],
    ids=["surrogate", "lines and jumps", "Student-t", "negative binomial"],
)
def test_a_step_keeps_the_joint_distribution(case):
    assert joint.errors(*case).max() < Z_LIMIT


@long
def test_a_step_on_a_sample_of_the_rows_keeps_the_joint_distribution(monkeypatch):
    monkeypatch.setattr(subsampled.shortfalls, "_BATCH", 32)
    compile_afresh(monkeypatch, cda)
    assert subsampled.joint_test("logit") < Z_LIMIT


@long
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_default_fit_of_twenty_columns_agrees_with_nuts(dtype):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(30_000), rng.normal(size=(30_000, 15)), rng.random((30_000, 4)) < 0.05])
    model = cdajax.from_arrays(X, rng.random(30_000) < 0.01 * np.exp(0.5 * X[:, 1]))
    ours = cdajax.sample(model, chains=16, draws=2000, dtype=dtype, progress=False)
    with accelerator_form(False):
        nuts = cdajax.sample(model, sampler="nuts", draws=2500, progress=False)
    assert ours.posterior.attrs["sampler"] == "cda" and ours.posterior.attrs["problems"] == ""
    assert ours.sample_stats["rows_read"].median() < 3000
    assert errors_between(draws_of(ours), draws_of(nuts)).max() < Z_LIMIT


@long
def test_runs_of_steps_give_the_same_draws_however_they_are_cut(monkeypatch):
    model = cdajax.from_arrays(np.ones((8, 1)), [3, 0, 5, 9, 1, 4, 2, 7], family="poisson", groups=np.arange(8) % 4)
    keywords = {"draws": 150, "thin": 3, "keep": ["beta"], "warmup": 20, "progress": False}
    whole = cdajax.sample(model, **keywords)
    monkeypatch.setattr("cdajax.kernels.chains._LONGEST_STRETCH", 7)
    cut = cdajax.sample(model, **keywords)
    for group in "posterior", "sample_stats", "posterior_moments":
        for name, values in whole[group].data_vars.items():
            np.testing.assert_array_equal(cut[group][name], values)
    assert len(np.unique(whole.posterior["beta"])) == 600
