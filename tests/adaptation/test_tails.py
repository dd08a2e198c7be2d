"""With every default, a rare level's long tail is reached, whatever the other levels hold."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, interpolate, special, stats

import cdajax
from cdajax.adaptation import coefficients as adaptation
from cdajax.kernels import cda
from cdajax.kernels.moves import lines
from tests.checks import Z_LIMIT, errors_against_truth, ess, log_likelihood, quadrature
from tests.datasets import draws_of
from tests.planted import CAUGHT, compile_afresh

LEVELS = (1e-4, 1e-3, 0.025, 0.5, 0.975, 0.999)


def run(model, **keywords):
    return cdajax.sample(model, draws=100_000, progress=False, **keywords)


def one_rare_rate(common=2000, width=8):
    return cdajax.from_arrays(np.eye(width), [*[common] * (width - 1), 3], family="poisson", prior=cdajax.Flat())


def errors_of_gamma(draws, shape=3):
    truth = special.digamma(shape), np.sqrt(special.polygamma(1, shape)), np.log(stats.gamma.ppf(LEVELS, shape))
    return errors_against_truth(draws, *truth, LEVELS)


@pytest.mark.parametrize("common", [2000, *(pytest.param(count, marks=pytest.mark.long) for count in (100, 1e9))])
def test_a_rare_rate_among_common_ones_is_a_gamma_variable(common):
    result = run(one_rare_rate(common))
    assert result.posterior.attrs["problems"] == ""
    assert errors_of_gamma(draws_of(result)[..., -1:]).max() < Z_LIMIT


@pytest.mark.long
def test_a_normal_proposal_alone_would_miss_it(monkeypatch):
    monkeypatch.setattr(adaptation, "suspect_directions", lambda model, survey: np.zeros((0, 8)))
    monkeypatch.setattr(adaptation, "_EASY_EFFICIENCY", 0.0)
    assert errors_of_gamma(draws_of(run(one_rare_rate(), sampler="cda"))[..., -1:]).max() > CAUGHT


@pytest.mark.long
@pytest.mark.parametrize("is_reference", [False, True])
def test_a_rare_category_matches_quadrature(is_reference):
    """If it is the reference, then its tail is along no coefficient's axis."""
    table = pd.DataFrame({"g": list("bcdefgh" + "za"[is_reference]), "y": [*[2000] * 7, 3], "n": [*[10**6] * 7, 1500]})
    result = run(cdajax.from_formula("y ~ g", table, family="binomial", trials="n"))
    contrast = draws_of(result)[..., [1 if is_reference else 7]] * (-1 if is_reference else 1)

    # The common categories are as good as known. Each coefficient that measures the rare one has a prior on it.
    def logdensity(common, gap):
        of_data = log_likelihood("logit", common, 2000, 10**6) + log_likelihood("logit", common + gap, 3, 1500)
        if not is_reference:
            return of_data + stats.norm.logpdf(gap, 0, 2.5)
        others = special.logit(0.002) - common - gap
        return of_data + stats.norm.logpdf(gap, 0, 2.5) + 6 * stats.norm.logpdf(others, 0, np.hypot(2.5, 2000**-0.5))

    mean, sd, quantiles = quadrature(logdensity, [np.linspace(-6.4, -6.05, 80), np.linspace(-8, 3, 400)], LEVELS)
    assert is_reference or quantiles[2, 1] == pytest.approx(-1.48, abs=0.005)
    assert result.posterior.attrs["problems"] == ""
    assert errors_against_truth(contrast, mean[1], sd[1], quantiles[:, 1], LEVELS).max() < Z_LIMIT


@pytest.mark.long
def test_a_rare_level_in_a_wide_table_of_single_rows():
    """The rows of the level have an exposure that a slope changes, so its rate is Gamma(2) given the slopes."""
    rng, count = np.random.default_rng(0), 60_000
    is_rare = np.arange(count) < 40
    X = np.column_stack([~is_rare, is_rare, rng.normal(size=(count, 10))])
    y = np.where(is_rare, np.arange(count) < 2, rng.poisson(0.3, count))
    draws = draws_of(cdajax.sample(cdajax.from_arrays(X, y, family="poisson", prior=cdajax.Flat()), draws=40_000))
    expected = special.logsumexp(draws @ X[is_rare].T, axis=-1, keepdims=True)
    assert errors_of_gamma(expected, shape=2).max() < Z_LIMIT


@pytest.mark.long
def test_a_rare_level_beside_group_effects():
    """Given all else, the level's expected count is Gamma(3), so it is Gamma(3) outright."""
    rng = np.random.default_rng(0)
    group, is_rare = np.arange(62) % 20, np.arange(62) >= 60
    y = np.where(is_rare, np.arange(62) - 59, rng.poisson(2000 * np.exp(rng.normal(0, 0.3, 20))[group]))
    X = np.column_stack([np.ones(62), is_rare])
    result = cdajax.sample(
        cdajax.from_arrays(X, y, family="poisson", groups={"g": group}, prior=cdajax.Flat()), draws=40_000
    )
    eta = result.posterior["beta"].values @ X[is_rare].T + result.posterior["u_g"].values[..., group[is_rare]]
    assert errors_of_gamma(special.logsumexp(eta, axis=-1, keepdims=True)).max() < Z_LIMIT


def empty_level_under_a_cauchy_prior():
    """Return the z-scores of the shares below the true quantiles, of which the lowest is near −7,000."""
    model = cdajax.from_arrays(np.eye(2), [2000, 0], family="poisson", prior=cdajax.StudentT(1, 0, 2.5))
    result = run(model)
    # The arc tangent makes the prior uniform.
    angles = np.linspace(-np.pi / 2, np.arctan(2), 400_001)[1:]
    mass = np.exp(-np.exp(2.5 * np.tan(angles)))
    mean, quantiles = np.average(angles, weights=mass), np.interp(LEVELS, np.cumsum(mass) / mass.sum(), angles)
    truth = mean, np.sqrt(np.average((angles - mean) ** 2, weights=mass)), quantiles
    return errors_against_truth(np.arctan(draws_of(result)[..., 1:] / 2.5), *truth, LEVELS)


@pytest.mark.long
def test_a_heavy_tail_is_crossed_along_a_line():
    assert empty_level_under_a_cauchy_prior().max() < Z_LIMIT


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::cdajax.FitWarning")
def test_a_line_move_without_its_jacobian_is_caught(monkeypatch):
    compile_afresh(monkeypatch, cda)
    right = lines.walk
    monkeypatch.setattr(lines, "walk", lambda *arguments: (right(*arguments)[0], 0.0))
    assert empty_level_under_a_cauchy_prior().max() > CAUGHT


def empty_level_beside_group_effects(prior, law):
    """Given all else, the level's coefficient has the density of its prior times exp(−rate·eᵇ), and so a known rank."""
    rng = np.random.default_rng(0)
    group, is_rare = np.arange(62) % 20, np.arange(62) >= 60
    y = np.where(is_rare, 0, rng.poisson(200 * np.exp(rng.normal(0, 0.3, 20))[group]))
    model = cdajax.from_arrays(
        np.column_stack([np.ones(62), is_rare]), y, family="poisson", groups={"g": group}, prior=prior
    )
    posterior = cdajax.sample(model, draws=10_000, progress=False).posterior
    intercept, own = np.moveaxis(posterior["beta"].values, -1, 0)
    log_rates = intercept + special.logsumexp(posterior["u_g"].values[..., group[is_rare]], axis=-1)
    # Far below the wall the likelihood is 1, so only the normalising constant needs quadrature.
    grid, rates = np.linspace(-25, 5, 3001), np.linspace(log_rates.min(), log_rates.max(), 200)
    densities = law.pdf(grid) * np.exp(-np.exp(rates[:, None] + grid))
    below = law.cdf(grid[0]) + integrate.cumulative_trapezoid(densities, grid, initial=0)
    inside = interpolate.RegularGridInterpolator((rates, grid), below)((log_rates, np.maximum(own, grid[0])))
    ranks = np.where(own < grid[0], law.cdf(own), inside) / np.interp(log_rates, rates, below[:, -1])
    scores = errors_against_truth(stats.norm.ppf(ranks)[..., None], 0, 1, stats.norm.ppf(LEVELS[1:]), LEVELS[1:])
    return scores.max(), ess(stats.norm.ppf(ranks)[..., None] ** 2)[0]


@pytest.mark.long
@pytest.mark.parametrize(
    "prior, law",
    [(cdajax.StudentT(df, 0, 2.5), stats.t(df, 0, 2.5)) for df in (1, 3, 7)]
    + [(cdajax.Normal(0, 10), stats.norm(0, 10))],
    ids=["cauchy", "t3", "t7", "normal"],
)
def test_an_empty_level_beside_group_effects(prior, law):
    worst, effective = empty_level_beside_group_effects(prior, law)
    assert worst < Z_LIMIT and effective > 4000


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::cdajax.FitWarning")
def test_a_mixed_line_move_without_its_jacobian_is_caught(monkeypatch):
    compile_afresh(monkeypatch, cda)
    right = lines.walk
    monkeypatch.setattr(lines, "walk", lambda *arguments: (right(*arguments)[0], 0.0))
    assert empty_level_beside_group_effects(cdajax.StudentT(3, 0, 2.5), stats.t(3, 0, 2.5))[0] > CAUGHT
