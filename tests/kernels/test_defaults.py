"""`sample` with no option set draws from the exact posterior, down to the 0.1% quantiles.

The tables are large enough for the thinned accept, in its nested balls. They repeat a few kinds of row, which keeps
the truth cheap, and a jitter far below any effect on the posterior stops the model from merging them.
"""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import cdajax
from cdajax.adaptation import coefficients as warm_up
from cdajax.kernels import base, cda
from cdajax.kernels.judges import thinning
from tests.checks import Z_LIMIT, errors_against_truth, ess, log_likelihood, quadrature
from tests.datasets import KINDS, draws_of
from tests.planted import CAUGHT, accept_above, compile_afresh

TAILS = np.array([0.001, 0.01, 0.5, 0.99, 0.999])
ROWS, LEVELS = 27_000, 30
X = stats.norm.ppf((np.arange(LEVELS) + 0.5) / LEVELS)
BOXES = {
    "probit": [(-5.4, -3.0), (-0.6, 1.3)],
    "negative_binomial": [(-6.2, -4.1), (-0.3, 1.2), (-5.4, -2.0)],
}


def jitter():
    return np.random.default_rng(0).uniform(-1e-9, 1e-9, ROWS)


@cache
def a_slope(kind):
    """A model with the default prior, and the mean, sd and quantiles of its posterior by quadrature."""
    x, y = np.repeat(X, ROWS // LEVELS), np.zeros(ROWS)
    if kind == "negative_binomial":
        y = np.random.default_rng(0).negative_binomial(0.02, 0.02 / (0.02 + np.exp(-5.2 + 0.4 * x)))
    else:
        y[(ROWS * np.array([0.1, 0.35, 0.55, 0.7, 0.8, 0.88, 0.92, 0.97])).astype(int)] = 1
    rows, repeats = np.unique(np.column_stack([x, y]), axis=0, return_counts=True)

    def logdensity(intercept, slope, *log_dispersion):
        total = stats.norm(0, 10).logpdf(intercept) + stats.norm(0, 2.5 / x.std()).logpdf(slope)
        dispersion = None
        if log_dispersion:
            dispersion = np.exp(log_dispersion[0])
            total += stats.halfcauchy.logpdf(dispersion) + log_dispersion[0]
        for (value, count), times in zip(rows, repeats, strict=True):
            total += times * log_likelihood(kind, intercept + slope * value, count, dispersion=dispersion)
        return total

    box = BOXES.get(kind, [(-14.5, -6.4), (-1.8, 3.8)])
    truth = quadrature(logdensity, [np.linspace(*ends, 150 if len(box) == 2 else 50) for ends in box], TAILS)
    return cdajax.from_arrays(np.column_stack([np.ones(ROWS), x + jitter()]), y, **KINDS[kind]), truth


@pytest.fixture
def fit(monkeypatch):
    """Sample with every default but the number of draws, and check that the thinned accept did the work."""
    tables, build = [], warm_up.build_thinning
    monkeypatch.setattr(warm_up, "build_thinning", lambda *given: tables.append(build(*given)) or tables[-1])

    def fit(model):
        result = cdajax.sample(model, draws=30_000, progress=False)
        assert result.posterior.attrs["sampler"] == "cda" and len(model.rows.y) == ROWS
        assert len(tables[-1].radii) == 5 and (tables[-1].ticket_counts > 0).mean() > 0.95
        assert (result.sample_stats["rows_read"] < ROWS / 2).mean() > 0.99
        return result

    return fit


def assert_exact(result, draws, truth):
    assert result.posterior.attrs["problems"] == "" and not result.sample_stats["broken_bounds"].any()
    # Fifty effective draws beyond each 0.1% quantile, so that the z-scores of those shares are nearly normal.
    assert ess(draws, "bulk").min() > 50_000
    assert errors_against_truth(draws, *truth, TAILS).max() < Z_LIMIT


@pytest.mark.parametrize("kind", [k if k == "logit" else pytest.param(k, marks=pytest.mark.long) for k in KINDS])
def test_a_slope_matches_quadrature(kind, fit):
    model, truth = a_slope(kind)
    result = fit(model)
    assert_exact(result, draws_of(result), truth)


@pytest.mark.long
def test_two_logit_rates_match_their_beta_distributions(fit):
    group, events, y = np.arange(ROWS) % 2, np.array([3, 12]), np.zeros(ROWS)
    for level, count in enumerate(events):
        y[level : 2 * count : 2] = 1
    result = fit(cdajax.from_arrays(np.eye(2)[group], y, offset=jitter(), prior=cdajax.Flat()))
    others = ROWS / 2 - events
    mean = special.digamma(events) - special.digamma(others)
    sd = np.sqrt(special.polygamma(1, events) + special.polygamma(1, others))
    quantiles = special.logit(stats.beta.ppf(TAILS[:, None], events, others))
    assert_exact(result, draws_of(result), (mean, sd, quantiles))


@pytest.mark.long
def test_the_poisson_total_matches_its_gamma_distribution(fit):
    """Under a flat prior, the rows' total mean is Gamma(events), whatever the columns. On a grid it is a product."""
    grid, events, y = np.stack(np.meshgrid(X, X, X), -1).reshape(ROWS, 3), 15, np.zeros(ROWS)
    y[np.random.default_rng(0).choice(ROWS, events, replace=False)] = 1
    result = fit(cdajax.from_arrays(np.column_stack([np.ones(ROWS), grid]), y, family="poisson", prior=cdajax.Flat()))
    beta = draws_of(result)
    log_total = beta[..., 0] + sum(np.log(np.exp(beta[..., [k]] * X).sum(-1)) for k in (1, 2, 3))
    truth = special.digamma(events), np.sqrt(special.polygamma(1, events)), np.log(stats.gamma.ppf(TAILS, events))
    assert_exact(result, log_total[..., None], truth)


def drop_the_light_rows(monkeypatch):
    right = thinning.light_log_ratio

    def without(*arguments):
        term, *rest = right(*arguments)
        return 0 * term, *rest

    monkeypatch.setattr(thinning, "light_log_ratio", without)


def always_accept(monkeypatch):
    accept_above(monkeypatch, base)


@pytest.mark.filterwarnings("ignore::cdajax.FitWarning")
@pytest.mark.long
@pytest.mark.parametrize("plant", [drop_the_light_rows, always_accept])
def test_a_planted_bug_is_caught(plant, fit, monkeypatch):
    plant(monkeypatch)
    compile_afresh(monkeypatch, cda)
    model, truth = a_slope("logit")
    # Means and variances alone, since a tail with no draws has no standard error.
    assert errors_against_truth(draws_of(fit(model)), *truth, TAILS)[:2].max() > CAUGHT
