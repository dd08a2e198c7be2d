import jax
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import cdajax
from cdajax.models import duplicates as merging
from tests.checks import log_likelihood
from tests.datasets import KINDS, as_design


def table(num_rows, distinct=None):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(num_rows), rng.normal(3, 2, num_rows), rng.random(num_rows) < 0.3])
    offset = rng.normal(0, 0.3, num_rows)
    if distinct:
        index = rng.integers(distinct, size=num_rows)
        X, offset = X[index], offset[index]
    return X, rng.binomial(3, 0.1, num_rows), offset, rng.integers(0, 4, num_rows) / 2


def rise(logdensity, dispersion=False):
    """A difference of log densities, in which constants cancel."""
    first, second = {"beta": np.array([-2.0, 0.1, 0.4])}, {"beta": np.array([-1.0, -0.2, 0.1])}
    if dispersion:
        first["log_dispersion"], second["log_dispersion"] = 0.3, -0.8
    return float(logdensity(first) - logdensity(second))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("distinct", [None, 40], ids=["in blocks", "merged"])
def test_the_log_density_is_scipys(kind, distinct):
    X, y, offset, weights = table(4099, distinct)
    keywords = KINDS[kind] if "family" in KINDS[kind] else {"family": "binomial", "trials": 3, **KINDS[kind]}
    prior = cdajax.StudentT([3, 5, 7], [-1, 0, 1], 2)
    model = cdajax.from_arrays(X, y, offset=offset, weights=weights, prior=prior, **keywords)
    assert len(model.rows.y) == (distinct or len(y))

    def expected(position):
        phi = np.exp(position.get("log_dispersion", 0))
        rows = weights @ log_likelihood(kind, X @ position["beta"] + offset, y, 3, phi)
        return (
            rows
            + stats.t.logpdf(position["beta"], [3, 5, 7], [-1, 0, 1], 2).sum()
            + stats.halfcauchy.logpdf(phi)
            + np.log(phi)
        )

    has_dispersion = kind == "negative_binomial"
    assert rise(jax.jit(model.logdensity_fn), has_dispersion) == pytest.approx(
        rise(expected, has_dispersion), rel=1e-10
    )
    if distinct is None:
        flat, unravel = ravel_pytree(
            {"beta": np.array([-2.0, 0.1, 0.4])} | ({"log_dispersion": 0.3} if has_dispersion else {})
        )
        steps = 1e-5 * np.eye(len(flat))
        differences = [(expected(unravel(flat + step)) - expected(unravel(flat - step))) / 2e-5 for step in steps]
        gradient = ravel_pytree(jax.jit(jax.grad(model.logdensity_fn))(unravel(flat)))[0]
        np.testing.assert_allclose(gradient, differences, rtol=1e-5)


def test_the_default_prior_is_the_documented_one():
    X, y, _, _ = table(200)
    with_prior, without = (cdajax.from_arrays(X, y > 0, prior=prior) for prior in (None, cdajax.Flat()))

    def expected(position):
        beta = position["beta"]
        return stats.norm.logpdf([X.mean(0) @ beta, *beta[1:]], 0, [10, 2.5 / X[:, 1].std(), 2.5]).sum()

    assert rise(with_prior.logdensity_fn) - rise(without.logdensity_fn) == pytest.approx(rise(expected))
    assert dict(with_prior.description.priors)["x1"] == f"Normal(0, {2.5 / X[:, 1].std():.3g})"


@pytest.mark.parametrize("family", ["bernoulli", "negative_binomial"])
def test_a_weight_of_k_is_k_copies_and_zero_is_none(family):
    X, y, _, weights = table(60)
    y, copies = y > 0 if family == "bernoulli" else y, (2 * weights).astype(int)
    weighted = cdajax.from_arrays(X, y, weights=copies, family=family)
    repeated = cdajax.from_arrays(X.repeat(copies, 0), y.repeat(copies), family=family)
    dispersion = family != "bernoulli"
    assert rise(weighted.logdensity_fn, dispersion) == pytest.approx(rise(repeated.logdensity_fn, dispersion))


@pytest.mark.parametrize(
    "family, role", [("binomial", "trials"), ("poisson", "exposure"), ("negative_binomial", "exposure")]
)
def test_rows_with_no_trials_or_exposure_contribute_nothing(family, role):
    X, y, _, _ = table(60)
    amount = np.where(y == 0, np.arange(60) % 2, 1) * 3
    padded, bare = (
        cdajax.from_arrays(X[i], y[i], family=family, **{role: amount[i]}) for i in (amount >= 0, amount > 0)
    )
    dispersion = family == "negative_binomial"
    assert rise(padded.logdensity_fn, dispersion) == pytest.approx(rise(bare.logdensity_fn, dispersion))


def test_a_hash_collision_merges_nothing(monkeypatch):
    monkeypatch.setattr(merging, "_hash_rows", lambda tables: np.zeros(tables[0].shape[0], np.uint64))
    assert merging.find_duplicates(as_design(np.arange(10.0)[:, None])) is None


def test_the_model_keeps_its_own_copy_of_the_data():
    X, y, offset, _ = table(60)
    y = y.astype(float)
    model = cdajax.from_arrays(X, y, family="poisson", offset=offset)
    before = rise(model.logdensity_fn)
    X[:], y[:], offset[:] = 0, 0, 0
    assert rise(model.logdensity_fn) == before


@pytest.mark.parametrize(
    "file, formula, keywords, estimates, errors",
    [
        (
            "roaches.csv",
            "y ~ I(roach1 / 100) + treatment + senior",
            {"exposure": "exposure2"},
            [3.09, 0.70, -0.52, -0.38],
            [0.021, 0.009, 0.025, 0.033],
        ),
        (
            "epil.csv",
            "y ~ lbase + trt + lage + V4 + lbase:trt",
            {},
            [1.899, 0.950, -0.347, 0.897, -0.161, 0.562],
            [0.043, 0.044, 0.061, 0.116, 0.055, 0.064],
        ),
    ],
    ids=["roaches", "epil"],
)
def test_published_poisson_fits(data_dir, file, formula, keywords, estimates, errors):
    model = cdajax.from_formula(
        formula, pd.read_csv(data_dir / file), family="poisson", prior=cdajax.Flat(), **keywords
    )
    rounding = 0.005 if file == "roaches.csv" else 0.0005
    np.testing.assert_allclose(model.initial_position()["beta"], estimates, atol=rounding)
    beta = cdajax.sample(model, draws=10_000, progress=False).posterior["beta"].values
    # The mean differs from the mode by the skew, about sd/√events, and 20,000 effective draws add 0.7% of an sd.
    assert (np.abs(beta.mean((0, 1)) - estimates) < rounding + 0.08 * np.array(errors)).all()
    np.testing.assert_allclose(beta.std((0, 1)), errors, atol=0.0005, rtol=0.025)
