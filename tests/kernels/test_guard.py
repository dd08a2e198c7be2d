"""Parameters that were tuned on another model give this model's posterior, or a refusal."""

from functools import cache

import jax
import numpy as np
import pytest
from scipy import special, stats

import cdajax
from cdajax.kernels.judges.thinning import Thinning
from tests.checks import PROBABILITIES, Z_LIMIT, errors_against_truth, errors_between
from tests.datasets import three_events, three_events_truth

X, Y = three_events()
OTHER_ROWS = {
    "outcome": {"y": np.roll(Y, 7)},
    "offset": {"offset": np.full(len(Y), 0.5)},
    "column": {"X": X * [1, -1]},
    "link": {"link": "cloglog"},
    "weights": {"weights": np.full(len(Y), 2.0)},
}


def events(**changes):
    return cdajax.from_arrays(**{"X": X, "y": Y, "offset": np.zeros(len(Y)), "prior": cdajax.Normal(0, 5)} | changes)


def tune(model, **options):
    return cdajax.calibration_adaptation(model, **options).run(jax.random.key(0), model.initial_position())[0]


@cache
def thinned():
    state, parameters = tune(events(), radius=4.0)
    assert isinstance(parameters["judge"], Thinning)
    return state, parameters


def walk(algorithm, state, steps):
    def chain(key):
        step = lambda state, key: (new := algorithm.step(key, state)[0], new.position)  # noqa: E731
        return jax.lax.scan(step, state, jax.random.split(key, steps))[1]

    return jax.vmap(chain)(jax.random.split(jax.random.key(1), 4))


@jax.jit(static_argnums=3)
def walk_with_arguments(model, parameters, state, steps):
    return walk(cdajax.cda(model, **parameters), state, steps)


def after_burn_in(positions, name="beta"):
    return np.asarray(positions[name])[:, 500:]


@pytest.mark.long
def test_another_prior_is_sampled_even_from_the_old_models_state():
    (state, parameters), model = thinned(), events(prior=cdajax.Normal([-6, 0], [0.5, 0.3]))
    truth = three_events_truth("logit", lambda a, b: stats.norm.logpdf(a, -6, 0.5) + stats.norm.logpdf(b, 0, 0.3))
    draws = after_burn_in(walk_with_arguments(model, parameters, state, 20_000))
    assert errors_against_truth(draws, *truth).max() < Z_LIMIT
    old = after_burn_in(walk_with_arguments(events(), parameters, state, 20_000))
    assert errors_against_truth(old, *truth).max() > 2 * Z_LIMIT


@pytest.mark.parametrize("changes", OTHER_ROWS.values(), ids=OTHER_ROWS)
def test_thinned_tables_refuse_other_rows(changes):
    with pytest.raises(cdajax.InputError, match="tuned on a model with other rows, outcomes.*Warm up again"):
        cdajax.cda(events(**changes), **thinned()[1])


@pytest.mark.parametrize("name", ["outcome", "offset", "column"])
def test_where_nothing_can_be_raised_every_draw_is_nan(name):
    state, parameters = thinned()
    assert np.isnan(walk_with_arguments(events(**OTHER_ROWS[name]), parameters, state, 5)["beta"]).all()


def test_other_shapes_are_refused():
    for model in events(X=X[:, :1]), events(X=X[1:], y=Y[1:], offset=None), events(groups=np.arange(len(Y)) % 5):
        with pytest.raises(cdajax.InputError, match="Warm up again"):
            cdajax.cda(model, **thinned()[1])


def test_an_equal_model_built_again_is_no_other_model():
    state, parameters = thinned()
    assert cdajax.cda(events(), **parameters).init(state.position).losses == pytest.approx(state.losses)
    assert np.isfinite(walk_with_arguments(events(), parameters, state, 5)["beta"]).all()


@pytest.mark.parametrize("is_argument", [True, pytest.param(False, marks=pytest.mark.long)])
def test_a_kernel_that_reads_every_row_samples_other_outcomes_and_offsets(is_argument):
    def rates(counts, offset):
        return cdajax.from_arrays(np.eye(2), counts, family="poisson", offset=offset, prior=cdajax.Flat())

    counts, offset = np.array([400, 2]), np.array([1.0, -3.0])
    (state, parameters), model = tune(rates([5, 300], [0.0, 0.1])), rates(counts, offset)
    if is_argument:
        positions = walk_with_arguments(model, parameters, state, 30_000)
    else:
        positions = jax.jit(lambda: walk(cdajax.cda(model, **parameters), state, 30_000))()
    quantiles = np.log(stats.gamma.ppf(np.array(PROBABILITIES)[:, None], counts))
    truth = special.digamma(counts), np.sqrt(special.polygamma(1, counts)), quantiles
    assert errors_against_truth(after_burn_in(positions) + offset, *truth).max() < Z_LIMIT


def grouped(seed=0, **changes):
    rng, groups = np.random.default_rng(seed), np.arange(60) % 12
    y = rng.poisson(6 * np.exp(rng.permutation(np.linspace(-1.2, 1.2, 12)))[groups])
    design = np.column_stack([np.ones(60), np.linspace(-1, 1, 60)])
    return cdajax.from_arrays(**{"X": design, "y": y, "family": "poisson", "groups": {"g": groups}} | changes)


@pytest.mark.long
def test_a_mixed_kernel_samples_other_outcomes_and_priors_and_refuses_other_groups():
    state, parameters = tune(grouped())
    model = grouped(seed=1, prior=cdajax.Normal([1.5, 0.2], 0.2))
    positions = walk_with_arguments(model, parameters, state, 10_000)
    draws = np.dstack([after_burn_in(positions), np.exp(after_burn_in(positions, "log_sd_g"))])
    nuts = cdajax.sample(model, sampler="nuts", options={"centered": True}, draws=5000, progress=False).posterior
    assert nuts.attrs["problems"] == ""
    assert errors_between(draws, np.dstack([nuts["beta"], nuts["sd_g"]])).max() < Z_LIMIT

    regrouped = grouped(groups={"g": np.minimum(np.arange(60) // 4, 11)})
    with pytest.raises(cdajax.InputError, match="other rows or groups.*Warm up again"):
        cdajax.cda(regrouped, **parameters)
    assert np.isnan(walk_with_arguments(regrouped, parameters, state, 10_000)["beta"]).all()
    with pytest.raises(cdajax.InputError, match="other columns.*Warm up again"):
        cdajax.cda(grouped(X=np.random.default_rng(0).normal(size=(60, 2))), **parameters)


@pytest.mark.long
def test_a_frame_follows_a_prior_far_narrower_than_its_own_and_refuses_other_rows_for_its_tail():
    def crossed(rows=900, **keywords):
        groups = {"a": np.arange(rows) % 301, "b": np.arange(rows) % 400}
        return cdajax.from_arrays(np.ones((rows, 1)), np.arange(rows) % 3, family="poisson", groups=groups, **keywords)

    state, parameters = tune(crossed())
    draws = after_burn_in(walk_with_arguments(crossed(prior=cdajax.Normal(0.1, 1e-4)), parameters, state, 8000))
    standard = 0.0, 1.0, stats.norm.ppf(PROBABILITIES)[:, None]
    assert errors_against_truth((draws - 0.1) / 1e-4, *standard).max() < Z_LIMIT
    with pytest.raises(cdajax.InputError, match="another number of rows.*Warm up again"):
        cdajax.cda(crossed(901), **parameters)
