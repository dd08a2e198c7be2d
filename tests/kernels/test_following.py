"""The kernel as one block of a larger sampler, against quadrature."""

from functools import cache

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cdajax
from cdajax.kernels import following
from cdajax.kernels.judges.thinning import Thinning
from cdajax.kernels.moves import rescue
from tests.checks import Z_LIMIT, errors_against_truth, errors_between, ess, quadrature
from tests.datasets import KINDS, draws_of
from tests.mixed_cases import rare_crossed
from tests.planted import CAUGHT

long = pytest.mark.long
# The rows fall into 5,000 × 2 cells, which the model merges into 5,000 and the truth into fewer still.
ROWS, CELLS = 20_000, 5000
X = np.column_stack([np.ones(ROWS), stats.norm.ppf((np.arange(ROWS) % CELLS + 0.5) / CELLS)])
Z = np.where(np.arange(ROWS) < ROWS // 2, -1.0, 1.0)
Y = np.random.default_rng(0).random(ROWS) < special.expit(-6.5 + 0.7 * X[:, 1] + 0.4 * Z)
LOC, PRECISION = np.array([-6.0, 0.0]), np.array([[2.0, 1.5], [1.5, 4.0]])


def likelihood(intercept, slope, offset=lambda z: 0.0):
    """The loss is smooth in x, so away from its tails 25 values at a time can stand at their mean."""
    total = sum(intercept + slope * x + offset(z) for x, z in zip(X[Y, 1], Z[Y], strict=True))
    ends = np.r_[0:50, 50 : CELLS - 50 : 25, CELLS - 50 : CELLS + 1]
    for x, count in zip(np.add.reduceat(X[:CELLS, 1], ends[:-1]) / np.diff(ends), np.diff(ends), strict=True):
        total -= 2 * count * sum(np.logaddexp(0, intercept + slope * x + offset(z)) for z in (-1, 1))
    return total


@cache
def tuned():
    model = cdajax.from_arrays(X, Y)
    (state, parameters), _ = cdajax.calibration_adaptation(model).run(jax.random.key(0), model.initial_position())
    assert isinstance(parameters["judge"], Thinning) and parameters["reference"].guiding and len(model.rows.y) == CELLS
    return model, state.position, parameters


def chains(sweep, start, steps, count=4):
    """Run ``start, output = sweep(start, key)``, and return the outputs after a tenth of the steps."""
    run = jax.jit(jax.vmap(lambda key: jax.lax.scan(sweep, start, jax.random.split(key, steps))[1]))
    return jax.tree.map(
        lambda leaf: np.asarray(leaf)[:, steps // 10 :], run(jax.random.split(jax.random.key(1), count))
    )


def block(key, position, model, parameters, **given):
    algorithm = cdajax.cda(model.given(**given), **parameters)
    state, info = algorithm.step(key, algorithm.init(position))
    return state.position, info


def learned_scale(steps, **changes):
    """β ~ N(LOC, τ²·PRECISION⁻¹) with τ² ~ InverseGamma(2, 1), so that β alone has a bivariate t."""
    model, start, parameters = tuned()
    parameters = parameters | changes

    def sweep(position, key):
        first, second = jax.random.split(key)
        change = position["beta"] - LOC
        variance = (1 + change @ PRECISION @ change / 2) / jax.random.gamma(first, 3.0)
        prior = cdajax.MultivariateNormal(LOC, PRECISION / variance)
        position, info = block(second, position, model, parameters, prior=prior)
        return position, (position["beta"], info)

    def logdensity(*beta):
        prior = stats.multivariate_t(LOC, np.linalg.inv(PRECISION) / 2, df=4).logpdf(np.stack(beta, axis=-1))
        return likelihood(*beta) + prior

    draws, info = chains(sweep, start, steps)
    truth = quadrature(logdensity, [np.linspace(-7.8, -5.3, 50), np.linspace(-0.3, 1.6, 50)])
    return errors_against_truth(draws, *truth).max(), draws, info


def test_a_learned_prior_scale():
    error, draws, info = learned_scale(10_000)
    assert error < Z_LIMIT and ess(draws).min() > 0.5 * info.rows_read.size
    assert info.rows_read.mean() < CELLS / 10 and not info.broken_bounds.any() and not info.is_invalid.any()


@long
def test_a_rescue_whose_chance_varies_is_exact_and_one_that_ignores_its_chance_is_caught(monkeypatch):
    monkeypatch.setattr(following, "_squared_radius", lambda width, tail: 1.5 if tail == following._LOST else 100.0)
    monkeypatch.setattr(following, "_MOST_CHANCE", 0.3)
    monkeypatch.setattr(following, "_RESCUED_ROWS", np.inf)
    assert learned_scale(40_000, moves=())[0] < Z_LIMIT  # alone, since a tuned move would undo any harm
    monkeypatch.setattr(rescue, "log_tilt", lambda old, new: 0.0)
    assert learned_scale(40_000, moves=())[0] > CAUGHT


def offset_from_nuts(steps):
    """The offset is sinh(φ)·z + φ/2, and BlackJAX's NUTS updates φ ~ N(0, 0.5²)."""
    model, start, parameters = tuned()

    def sweep(carry, key):
        (position, phi), (first, second) = carry, jax.random.split(key)

        def logdensity(phi):
            return model.given(offset=jnp.sinh(phi[0]) * Z + phi[0] / 2).logdensity_fn(position) - 2 * phi[0] ** 2

        nuts = blackjax.nuts(logdensity, 0.1, jnp.ones(1))
        phi = nuts.step(first, nuts.init(phi))[0].position
        position, info = block(second, position, model, parameters, offset=jnp.sinh(phi[0]) * Z + phi[0] / 2)
        return (position, phi), (jnp.append(position["beta"], phi), info)

    def logdensity(intercept, slope, phi):
        # Under the default prior, whose intercept is that at the mean of x, which is zero.
        prior = stats.norm.logpdf(intercept, 0, 10) + stats.norm.logpdf(slope, 0, 2.5 / X[:, 1].std()) - 2 * phi**2
        return likelihood(intercept, slope, lambda z: np.sinh(phi) * z + phi / 2) + prior

    draws, info = chains(sweep, (start, jnp.zeros(1)), steps)
    axes = np.linspace(-8.8, -5.3, 44), np.linspace(-0.3, 1.7, 36), np.linspace(-0.6, 1.4, 36)
    mean, sd, quantiles = quadrature(logdensity, axes)
    # A chain that drifts away has huge errors of its own, so it is held to those of an effective draw in ten.
    drift = np.abs(draws.mean(axis=(0, 1)) - mean) / sd * (draws[..., 0].size / 10) ** 0.5
    return max(errors_against_truth(draws, mean, sd, quantiles).max(), drift.max()), info


@long
def test_an_offset_that_nuts_updates(monkeypatch):
    error, info = offset_from_nuts(12_000)
    assert error < Z_LIMIT and info.acceptance_rate.mean() > 0.8 and info.rows_read.mean() < 1.01 * ROWS
    monkeypatch.setattr("cdajax.kernels.judges.all_rows.loss_change", lambda *arguments: 0.0)
    assert offset_from_nuts(1500)[0] > CAUGHT


# A normal prior's means and scales, and an offset's shift and its slope in z.
FAR = {
    "a shifted offset": ([0, 0], [10, 3], (-6.0, 1.0)),
    "a wild offset": ([0, 0], [10, 3], (4.0, -5.0)),
    "a tight prior on the steep side": ([-2, 0], [0.001, 0.001], None),
    "a prior in conflict on the flat side": ([-15, -2], [0.2, 0.1], None),
    "a spike": ([0, 0], [10, 1e-4], None),
    "both": ([-3, 2], [0.05, 0.05], (1.0, 2.0)),
}


@pytest.mark.parametrize(
    "name", [name if name == "a shifted offset" else pytest.param(name, marks=long) for name in FAR]
)
def test_a_far_prior_or_offset_costs_only_speed(name):
    (model, start, parameters), (loc, scale, offset) = tuned(), FAR[name]

    def sweep(position, key):
        given = {"prior": cdajax.Normal(jnp.array(loc), jnp.array(scale))}
        given |= {"offset": offset[0] + offset[1] * jnp.asarray(Z)} if offset else {}
        position, _ = block(key, position, model, parameters, **given)
        return position, position["beta"]

    def logdensity(*beta):
        prior = sum(map(stats.norm.logpdf, beta, loc, scale))
        return likelihood(*beta, lambda z: offset[0] + offset[1] * z if offset else 0) + prior

    draws = chains(sweep, start, 1200 if name == "a shifted offset" else 6000)
    axes = [mean + sd * np.linspace(-7, 7, 50) for mean, sd in zip(draws.mean((0, 1)), draws.std((0, 1)), strict=True)]
    assert errors_against_truth(draws, *quadrature(logdensity, axes)).max() < Z_LIMIT and ess(draws).min() > 400


def test_a_bad_traced_value_rejects_the_step_and_says_so():
    model, start, parameters = tuned()
    kernel, state = cdajax.cda.build_kernel(), cdajax.cda.init(start, model)

    def step(scale, correlation):
        prior = cdajax.MultivariateNormal(LOC * scale, jnp.array([[1, correlation], [correlation, 1]]))
        return kernel(jax.random.key(0), state, model.given(prior=prior), **parameters)

    new, info = jax.jit(jax.vmap(step))(jnp.array([1, np.nan, np.inf, 1]), jnp.array([0.5, 0.5, 0.5, 1.5]))
    assert info.is_invalid.tolist() == [False, True, True, True] and info.is_accepted.tolist() == [True] + [False] * 3
    assert (new.position["beta"][1:] == start["beta"]).all() and not info.acceptance_rate[1:].any()


@long
@pytest.mark.parametrize("has_groups", [False, True])
def test_one_bad_offset_or_scale_rejects_the_whole_step(has_groups):
    model, start, parameters = tuned() if not has_groups else mixed("levels")[:3]
    zeros = jnp.zeros(model.description.num_rows)

    def step(value, scale):
        return block(
            jax.random.key(0), start, model, parameters, offset=zeros.at[7].set(value), prior=cdajax.Normal(0, scale)
        )

    new, info = jax.jit(jax.vmap(step))(jnp.array([0, np.nan, np.inf, -np.inf, 0, 0]), jnp.array([9, 9, 9, 9, 0, -1.0]))
    assert info.is_invalid.tolist() == [False] + [True] * 5 and not info.is_accepted[1:].any()
    assert all((new[name][1:] == start[name]).all() and np.isfinite(new[name]).all() for name in start)


@long
def test_the_two_halves_make_the_steps_of_the_algorithm():
    (model, start, parameters), key = tuned(), jax.random.key(0)
    algorithm, kernel = cdajax.cda(model, **parameters), jax.jit(cdajax.cda.build_kernel())
    expected = algorithm.step(key, algorithm.init(start))[0].position["beta"]
    assert (expected != start["beta"]).all()
    for state in cdajax.cda.init(start, model), cdajax.cda.init(start, model, **parameters):
        new, _ = kernel(key, state, model, **parameters)
        assert jax.tree.structure(new) == jax.tree.structure(state)
        np.testing.assert_allclose(new.position["beta"], expected, rtol=1e-10)


@long
@pytest.mark.parametrize(
    "kind, is_float64", [("logit", False), ("probit", True), ("cloglog", False), ("negative_binomial", True)]
)
def test_each_family_follows_both_in_either_precision(kind, is_float64):
    rng, options = np.random.default_rng(0), KINDS[kind]
    y = rng.poisson(0.02 * np.exp(X[:, 1] + 0.4 * Z) * rng.gamma(1, 1, ROWS)) if kind == "negative_binomial" else Y
    given = {"prior": cdajax.StudentT(3.0, [-3.0, 0.0], [2.0, 0.2]), "offset": 0.4 * Z + 0.5}
    jax.clear_caches()
    with jax.enable_x64(is_float64):
        model = cdajax.from_arrays(X, y, **options)
        (state, parameters), _ = cdajax.calibration_adaptation(model).run(jax.random.key(0), model.initial_position())

        def sweep(position, key):
            position, _ = block(key, position, model, parameters, **given)
            return position, jnp.hstack(jax.tree.leaves(position))

        draws = chains(sweep, state.position, 2000)
    assert draws.dtype == ("float64" if is_float64 else "float32") and ess(draws).min() > 1500
    nuts = cdajax.sample(cdajax.from_arrays(X, y, **options, **given), sampler="nuts", draws=2000, progress=False)
    assert errors_between(draws, draws_of(nuts)).max() < Z_LIMIT


@cache
def mixed(kind):
    """A model for each kind of kernel. The first two have merged rows, and the last has sorted ones."""
    rng, rows = np.random.default_rng(0), np.arange(600)
    if kind == "levels":
        groups = {"g": rows % 20, "cell": rows % 40}
        y = rng.poisson(np.exp(0.5 * rng.normal(size=20)[rows % 20] + 0.4 * rng.normal(size=40)[rows % 40]))
        model = cdajax.from_arrays(np.column_stack([rows >= 0, rows % 2]), y, family="poisson", groups=groups)
    elif kind == "tail":
        rows = np.arange(1800) % 900
        groups = {"a": rows % 301, "b": rows % 400}
        y = rng.poisson(2 * np.exp(0.5 * rng.normal(size=301)[groups["a"]] + 0.5 * rng.normal(size=400)[groups["b"]]))
        model = cdajax.from_arrays(np.column_stack([rows >= 0, rows % 2]), y, family="poisson", groups=groups)
    else:
        model = rare_crossed("logit")
    (state, parameters), _ = cdajax.calibration_adaptation(model).run(jax.random.key(0), model.initial_position())
    move = type(parameters["moves"][0].moves[0]).__name__
    assert move == {"levels": "LevelUpdates", "tail": "Hamiltonian", "sample": "Subsampled"}[kind]
    return model, state.position, parameters


@long
@pytest.mark.parametrize("change", ["spike", "near offset", "far offset"])
@pytest.mark.parametrize("kind", ["levels", "tail", "sample"])
def test_a_mixed_kernel_follows_a_prior_and_an_offset(kind, change):
    model, start, parameters = mixed(kind)
    wave = np.sin(np.arange(model.description.num_rows))
    own = 0.0 if model.rows.offset is None else model.rows.offset[model.origin.index]
    given = {
        "spike": {"prior": cdajax.Normal(0.0, np.append([10.0] * (len(model.names) - 1), 0.003))},
        "near offset": {"offset": own + 0.5 * wave},
        "far offset": {"offset": 3 + wave},
    }[change]

    def scalars(position):
        return jnp.hstack([position["beta"], *(jnp.exp(position[f"log_sd_{term.name}"]) for term in model.groups)])

    def sweep(position, key):
        position, _ = block(key, position, model, parameters, **given)
        return position, scalars(position)

    draws = chains(sweep, start, 2000)
    nuts = cdajax.sample(model.given(**given), sampler="nuts", draws=1000, progress=False).posterior
    reference = np.dstack([nuts["beta"], *(nuts[f"sd_{term.name}"] for term in model.groups)])
    print(kind, change, ess(draws).min(), ess(reference).min())
    assert errors_between(draws, reference).max() < Z_LIMIT and ess(draws).min() > (200 if "far" in change else 700)
