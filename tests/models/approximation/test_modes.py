"""A Student-t prior can make a second mode. A fit weighs the modes rightly, or says that it cannot."""

from functools import cache

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import cdajax
from cdajax.kernels import cda
from cdajax.kernels.moves import jumps
from cdajax.sampling.diagnostics import find_problems
from tests.checks import PROBABILITIES, Z_LIMIT, errors_against_truth, log_likelihood
from tests.datasets import draws_of
from tests.planted import CAUGHT, compile_afresh

YEARS = np.arange(2019.0, 2024)
X = np.column_stack([np.ones(5), YEARS])
STEEP, BOTH = (7, (11, 18, 30, 49, 82)), (3, (4, 7, 12, 20, 33))


def trend(df, events, **keywords):
    prior = cdajax.StudentT(df, 0, 2.5)
    return cdajax.from_arrays(X, events, family="binomial", trials=np.full(5, 1e5), prior=prior, **keywords)


@cache
def truth_of_slope(df, events):
    """The slope's mean, sd and quantiles, and its mass below 0.05, on a grid that is fine about the narrow mode."""
    slopes = np.unique(np.append(np.linspace(-0.4, 1.3, 1500), -0.004 + 0.001 * np.sinh(np.linspace(-5, 5, 1500))))
    levels = np.linspace(-10.5, -7, 200)[:, None]  # the predictor in 2021
    values = log_likelihood("logit", levels[..., None] + slopes[:, None] * (YEARS - 2021), events, 10**5).sum(axis=-1)
    values += stats.t.logpdf(levels - 2021 * slopes, df, 0, 2.5) + stats.t.logpdf(slopes, df, 0, 2.5)
    density = np.exp(values - values.max()).sum(axis=0)
    density /= integrate.trapezoid(density, slopes)
    below, mean = (
        integrate.cumulative_trapezoid(density, slopes, initial=0),
        integrate.trapezoid(density * slopes, slopes),
    )
    sd = np.sqrt(integrate.trapezoid(density * (slopes - mean) ** 2, slopes))
    return mean, sd, np.interp(PROBABILITIES, below, slopes), np.interp(0.05, slopes, below)


def errors_of_slope(result, case):
    mean, sd, quantiles, share = truth_of_slope(*case)
    return errors_against_truth(draws_of(result)[..., 1:], mean, sd, [*quantiles, 0.05], [*PROBABILITIES, share])


def test_the_truths_are_as_meant():
    assert truth_of_slope(*STEEP)[:2] == pytest.approx((0.441, 0.066), abs=6e-4)
    assert 0.1 < truth_of_slope(*BOTH)[3] < 0.9


@pytest.mark.parametrize("case", [STEEP, BOTH], ids=["one matters", "both matter"])
@pytest.mark.parametrize("draws", [1000, 30_000])
def test_both_modes_get_their_weights(case, draws):
    result = cdajax.sample(trend(*case), draws=draws, progress=False)
    assert result.posterior.attrs["problems"] == "" and len(result.posterior.attrs["mode_weights"]) == 2
    assert errors_of_slope(result, case).max() < Z_LIMIT


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::cdajax.FitWarning")
def test_a_jump_without_its_volumes_is_caught(monkeypatch):
    compile_afresh(monkeypatch, cda)
    right = jumps.jump
    monkeypatch.setattr(jumps, "jump", lambda *arguments: (right(*arguments)[0], 0.0))
    assert errors_of_slope(cdajax.sample(trend(*BOTH), draws=30_000, progress=False), BOTH).max() > CAUGHT


@pytest.mark.long
def test_four_modes_from_two_conflicts():
    """Each rate has a prior that puts it far below its events, and its posterior is independent of the other's."""
    events, locs = np.array([4, 3]), np.array([-4.0, -5.0])
    model = cdajax.from_arrays(np.eye(2), events, family="poisson", prior=cdajax.StudentT(2, locs, 0.02))
    result = cdajax.sample(model, draws=30_000, progress=False)
    grid = np.linspace(-12, 4, 160_001)[:, None]
    mass = np.exp(events * grid - np.exp(grid)) * stats.t.pdf(grid, 2, locs, 0.02)
    mass /= mass.sum(axis=0)
    mean = (mass * grid).sum(axis=0)
    quantiles = np.transpose([np.interp(PROBABILITIES, np.cumsum(column), grid[:, 0]) for column in mass.T])
    assert len(result.posterior.attrs["mode_weights"]) == 4
    sd = np.sqrt((mass * (grid - mean) ** 2).sum(axis=0))
    assert errors_against_truth(draws_of(result), mean, sd, quantiles).max() < Z_LIMIT


def test_a_heavy_tailed_prior_that_agrees_with_the_data_has_one_mode():
    centred = cdajax.from_arrays(X - [0, 2021], BOTH[1], family="poisson", prior=cdajax.StudentT(3, 0, 2.5))
    assert len(centred.approximation.modes.weights) == 1


def test_the_starting_position_is_in_the_heavier_mode():
    assert trend(*STEEP).initial_position()["beta"][1] == pytest.approx(0.441, abs=0.02)


@pytest.mark.parametrize("sampler", ["metropolis", pytest.param("nuts", marks=pytest.mark.long)])
def test_a_sampler_that_cannot_cross_says_so_and_a_saved_fit_remembers(sampler, tmp_path):
    with pytest.warns(cdajax.FitWarning) as caught:
        result = cdajax.sample(trend(*STEEP), sampler=sampler, progress=False)
    assert any(
        "more than one mode" in str(each.message) and "Centre the columns" in str(each.message) for each in caught
    )
    cdajax.save(trend(*STEEP), result, tmp_path)
    loaded = cdajax.load(tmp_path)[1]
    assert "more than one mode" in find_problems(loaded.posterior, {"acceptance_rate": np.ones(1)}, sampler)[0]


@pytest.mark.long
def test_a_mixed_model_says_so():
    model = trend(*BOTH, groups={"g": [0, 1, 0, 1, 0]}, group_prior=cdajax.HalfStudentT(7, 0.05))
    with pytest.warns(cdajax.FitWarning) as caught:
        cdajax.sample(model, progress=False)
    assert any("more than one mode" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    "switching, weights, is_trusted",
    [
        (0.5, [0.5, 0.5], True),
        (0.005, [0.5, 0.5], False),
        (0.5, [0.45, 0.45, 0.1], False),
        (0.5, [0.5, 0.5, 1e-4], True),
    ],
    ids=["often", "seldom", "one missed", "a slight one missed"],
)
def test_weights_are_trusted_only_after_many_crossings(switching, weights, is_trusted):
    rng = np.random.default_rng(0)
    attrs = {"mode_weights": weights, "mode_weight_apart": 0.5}
    posterior = xr.Dataset({"dispersion": (("chain", "draw"), rng.normal(size=(4, 1000)))}, attrs=attrs)
    modes = np.cumsum(rng.random((4, 1000)) < switching, axis=1) % 2
    problems = find_problems(posterior, {"acceptance_rate": np.ones(1), "mode": modes}, "cda")
    assert ["too seldom" in problem for problem in problems] == ([] if is_trusted else [True])


@pytest.mark.long
def test_jumps_and_lines_lower_for_accelerators_without_callbacks():
    model = trend(*BOTH)
    (state, parameters), _ = cdajax.calibration_adaptation(model).run(jax.random.key(0), model.initial_position())
    assert parameters["moves"].jumps is not None

    def step(model, parameters, keys):  # a model that is an argument may be another, and so gets line moves
        return jax.vmap(cdajax.cda(model, **parameters).step, (0, None))(keys, state)

    traced = jax.jit(step).trace(model, parameters, jax.random.split(jax.random.key(0), 8))
    for platform in ("cuda", "tpu"):
        assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()
