"""Default fits whose only move is a trajectory, with the thinned accept."""

import numpy as np
import pytest
from scipy import special

import cdajax
from tests.checks import Z_LIMIT, errors_against_truth, quadrature

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("error::cdajax.FitWarning")]
TAILS = (0.001, 0.025, 0.5, 0.975, 0.999)


def sample(model, draws):
    result = cdajax.sample(model, draws=draws, progress=False)
    assert "leapfrog_acceptance_rate" in result.sample_stats
    # A result of the negative binomial always has this statistic.
    assert ("gibbs_acceptance_rate" in result.sample_stats) == ("dispersion" in result.posterior)
    assert not np.any(result.sample_stats.get("gibbs_acceptance_rate", 0))
    assert "in a pilot" in result.posterior.attrs["sampler_reason"]
    assert result.sample_stats["rows_read"].mean() < len(model.rows.y) / 4
    return result.posterior


def test_many_coefficients_agree_with_quadrature_into_both_tails():
    """Without an intercept the levels are independent, and those with equal counts have one posterior."""
    counts, grid, rng = np.repeat([40, 150], 32), np.linspace(2, 6, 4000), np.random.default_rng(0)
    y, offset = np.arange(2000) < counts[:, None], np.log(rng.dirichlet(np.full(2000, 5), 64)).ravel()
    table = {"y": y.ravel().astype(int), "g": np.repeat(np.arange(64), 2000)}
    model = cdajax.from_formula("y ~ 0 + C(g)", table, family="poisson", prior=cdajax.Normal(0, 2.5), offset=offset)
    draws = sample(model, 4000)["beta"].values
    for count in np.unique(counts):
        truth = quadrature(lambda x, count=count: count * x - np.exp(x) - x**2 / 12.5, [grid], TAILS)
        pooled = np.concatenate(np.moveaxis(draws[..., counts == count], 2, 0))[..., None]
        assert errors_against_truth(pooled[::4], *truth, TAILS).max() < Z_LIMIT


def test_a_negative_binomial_agrees_with_quadrature_into_both_tails():
    """Offsets that differ by next to nothing keep the rows from merging, and leave the counts' tally sufficient."""
    rng, n = np.random.default_rng(0), 40_000
    y, offset = rng.negative_binomial(1, 1 / 1.05, n), 1e-9 * rng.random(n)
    model = cdajax.from_arrays(np.ones((n, 1)), y, family="negative_binomial", offset=offset)
    posterior, tally = sample(model, 20_000), np.bincount(y)

    def logdensity(eta, alpha):
        phi = np.exp(alpha)
        total = sum(rows * (special.gammaln(count + phi) - special.gammaln(phi)) for count, rows in enumerate(tally))
        total += y.sum() * eta + n * phi * alpha - (y.sum() + n * phi) * np.logaddexp(eta, alpha)
        return total - eta**2 / 200 - np.logaddexp(alpha, -alpha)

    truth = quadrature(logdensity, [np.linspace(-3.2, -2.8, 400), np.linspace(-1.5, 6, 1500)], TAILS)
    draws = np.dstack([posterior["beta"].values, np.log(posterior["dispersion"].values)])
    assert errors_against_truth(draws, *truth, TAILS).max() < Z_LIMIT
