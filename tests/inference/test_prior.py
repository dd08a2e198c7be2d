import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import integrate, stats

import cdajax
from tests.checks import Z_LIMIT
from tests.inference.fits import table

FRAME = table()


def follows(draws, cdf):
    return stats.kstest(np.ravel(draws), cdf).pvalue > 1e-4


def test_the_default_prior_is_the_documented_one():
    model = cdajax.from_formula("k ~ x + y + (1|g)", FRAME, family="negative_binomial")
    prior = cdajax.sample_prior(model, draws=5000).prior
    beta = prior["beta"].values[0]
    assert follows(beta @ [1, FRAME.x.mean(), FRAME.y.mean()], stats.norm(0, 10).cdf)
    assert follows(beta[:, 1], stats.norm(0, 2.5 / FRAME.x.std(ddof=0)).cdf)
    assert follows(beta[:, 2], stats.norm(0, 2.5).cdf)
    assert follows(prior["sd_g"], lambda sd: 2 * stats.t(3, 0, 2.5).cdf(sd) - 1)
    assert follows(prior["u_g"] / prior["sd_g"], "norm")
    grid = np.linspace(-30, 30, 6001)
    mass = integrate.cumulative_simpson(np.exp(model.family.dispersion.log_prior(grid)), x=grid, initial=0)
    assert follows(np.log(prior["dispersion"]), lambda value: np.interp(value, grid, mass / mass[-1]))


def test_a_stated_prior_is_in_the_users_units_and_its_outcomes_follow_from_it():
    priors = {"prior": cdajax.StudentT([30, 2], [-1, 0.2], [0.5, 0.1]), "group_prior": cdajax.HalfStudentT(1, 0.1)}
    model = cdajax.from_formula("p(k, n) ~ x + (1|g)", FRAME, family="binomial", weights="w", **priors)
    result = cdajax.sample_prior(model, draws=5000)
    assert follows(result.prior["beta"][..., 0], stats.t(30, -1, 0.5).cdf)
    assert follows(result.prior["beta"][..., 1], stats.t(2, 0.2, 0.1).cdf)
    assert follows(result.prior["sd_g"], stats.halfcauchy(0, 0.1).cdf)
    gaps = (result.prior_predictive["y"] - cdajax.predict(model, result, FRAME, kind="expected")).values[0]
    assert (np.abs(gaps.mean(0)) < Z_LIMIT * gaps.std(0) / np.sqrt(len(gaps))).all()
    assert_array_equal(result.observed_data["y"], FRAME.k)
    assert_array_equal(cdajax.sample_prior(model, draws=5000, outcomes=False).prior["u_g"], result.prior["u_g"])


@pytest.mark.parametrize("priors", [{"prior": cdajax.Flat()}, {"group_prior": cdajax.FlatVariance()}])
def test_a_flat_prior_is_refused(priors):
    with pytest.raises(cdajax.InputError, match="flat prior.* cannot be drawn from"):
        cdajax.sample_prior(cdajax.from_formula("y ~ x + (1|g)", FRAME, **priors))
