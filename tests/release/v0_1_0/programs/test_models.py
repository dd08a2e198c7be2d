"""Programs that build models and read tables. Each log density is checked against SciPy's."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cdajax
from tests.release.tools import Z_LIMIT
from tests.release.v0_1_0 import cases

ROWS = cases.rows()
X = cases.matrix(ROWS).to_numpy()
BETAS = np.array([[-1.0, 0.02], [-1.5, -0.01]])


def assert_density(model, logdensity, rest=({}, {})):
    """Compare the change between two positions, since a log density may leave out a constant."""
    pairs = list(zip(BETAS, rest, strict=True))
    found = [jax.jit(model.logdensity_fn)({"beta": beta, **other}) for beta, other in pairs]
    np.testing.assert_allclose(np.diff(found), np.diff([logdensity(beta, **other) for beta, other in pairs]))


@pytest.mark.parametrize(
    "link, inverse", [("logit", special.expit), ("probit", special.ndtr), ("cloglog", stats.gumbel_l.cdf)]
)
def test_binomial_from_arrays(link, inverse):
    prior = cdajax.Normal(loc=[-3, 0], scale=[2, 0.1])
    y, n, w, shift = (ROWS[name].to_numpy() for name in ("y", "n", "w", "shift"))
    model = cdajax.from_arrays(
        X, y, family="binomial", link=link, trials=n, weights=w, offset=shift, prior=prior, names=["a", "b"]
    )
    assert model.names == ("a", "b")
    normal = stats.norm([-3, 0], [2, 0.1])
    assert_density(model, lambda b: w @ stats.binom.logpmf(y, n, inverse(X @ b + shift)) + normal.logpdf(b).sum())


def test_bernoulli_with_the_default_prior_and_a_missing_value():
    frame = pd.concat([ROWS, ROWS.head(1).assign(age=np.nan)], ignore_index=True)
    with pytest.raises(cdajax.InputError, match="age"):
        cdajax.from_formula("event ~ less(age)", frame, namespace={"less": lambda age: age - 40})
    model = cdajax.from_formula(
        "event ~ less(age)", frame, family="bernoulli", drop_missing=True, namespace={"less": lambda age: age - 40}
    )
    assert model.names == ("Intercept", "less(age)")
    normal = stats.norm(0, [10, 2.5 / 8])
    assert_density(
        model, lambda b: stats.bernoulli.logpmf(ROWS["event"], special.expit(X @ b)).sum() + normal.logpdf(b).sum()
    )


def test_negative_binomial_from_a_formula():
    model = cdajax.from_formula(
        "count ~ I(age - 40)",
        ROWS,
        family="negative_binomial",
        link="log",
        weights="w",
        offset="shift",
        exposure="years",
        prior=cdajax.StudentT(df=3, loc=0.5, scale=2),
    )

    def logdensity(beta, log_dispersion):
        mean, size = ROWS["years"] * np.exp(X @ beta + ROWS["shift"]), np.exp(log_dispersion)
        prior = stats.t.logpdf(beta, 3, 0.5, 2).sum() + stats.halfcauchy.logpdf(size) + log_dispersion
        return ROWS["w"] @ stats.nbinom.logpmf(ROWS["count"], size, size / (size + mean)) + prior

    assert_density(model, logdensity, [{"log_dispersion": 0.3}, {"log_dispersion": 1.1}])


def test_group_priors():
    sites = np.arange(128) % 8
    rest = [{"log_sd_site": value, "u_site": np.linspace(-1, value, 8)} for value in (-0.5, 0.7)]

    def normal(log_sd, effects):
        return stats.norm.logpdf(effects, 0, np.exp(log_sd)).sum()

    def counts(beta, log_sd_site, u_site):
        likelihood = stats.poisson.logpmf(ROWS["count"], ROWS["years"] * np.exp(X @ beta + u_site[sites])).sum()
        return likelihood + normal(log_sd_site, u_site) + stats.t.logpdf(np.exp(log_sd_site), 5, 0, 0.5) + log_sd_site

    def shares(beta, log_sd_site, u_site):
        likelihood = stats.binom.logpmf(ROWS["y"], 256, special.expit(X @ beta + u_site[sites])).sum()
        return likelihood + normal(log_sd_site, u_site) + 2 * log_sd_site

    model = cdajax.from_arrays(
        X,
        ROWS["count"],
        family="poisson",
        exposure=ROWS["years"],
        groups={"site": ROWS["site"]},
        prior=cdajax.Flat(),
        group_prior=cdajax.HalfStudentT(df=5, scale=0.5),
    )
    assert_density(model, counts, rest)
    priors = {"prior": cdajax.Flat(), "family": "binomial"}
    model = cdajax.from_formula(
        "y ~ I(age - 40) + (1|site)", ROWS, trials="n", group_prior=cdajax.FlatVariance(), **priors
    )
    assert_density(model, shares, rest)


def test_the_errors_are_of_the_documented_kinds():
    assert issubclass(cdajax.FitWarning, Warning)
    with pytest.raises(ValueError, match="x1") as caught:
        cdajax.from_arrays([[1, 0], [1, 0], [1, 1]], [0, 1, 0], prior=cdajax.Flat())
    assert isinstance(caught.value, cdajax.InputError)


def test_read_table(tmp_path):
    (path := tmp_path / "table.txt").write_text("town!paid!other\nŁódź!1,250!a\nKraków!2,500!b\n", "cp1250")
    table = cdajax.read_table(path, columns=["town", "paid"], encoding="cp1250", delimiter="!", decimal=",")
    assert table.to_dict("list") == {"town": ["Łódź", "Kraków"], "paid": [1.25, 2.5]}


@pytest.mark.long
def test_polya_gamma():
    draws = cdajax.random.polya_gamma(jax.random.key(0), 2.0, 3.0, shape=(20_000,), dtype=np.float32)
    assert draws.dtype == np.float32 and draws.shape == (20_000,)
    assert abs(draws.mean() - np.tanh(1.5) / 3) < Z_LIMIT * draws.std() / np.sqrt(draws.size)
