"""float32 gives the posterior that float64 does, however many rows there are."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import special

import cdajax
from cdajax.families import FAMILIES
from cdajax.models import differences
from cdajax.models.rows import Rows
from experiments import cobrowsing
from tests.checks import PROBABILITIES, Z_LIMIT, errors_against_truth, errors_between, inverse_link
from tests.datasets import KINDS, as_design, draws_of
from tests.planted import CAUGHT


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: f"{family.name} {family.link}")
def test_a_short_change_in_a_remainder_keeps_its_digits(family):
    rng, count = np.random.default_rng(0), 1000
    move = rng.choice([-1, 1], count) * 10 ** rng.uniform(-4, -0.1, count)
    rows = Rows(as_design(move[:, None]), 1.0 * (rng.random(count) < 0.3), np.ones(count), rng.uniform(-4, 1, count))
    points = np.array([[0, 0.3], [-0.25, 1e-4], [0.75, -1e-4]])[:, : 2 if family.dispersion else 1]
    narrow = jax.tree.map(lambda array: array.astype(np.float32), (rows, *points))
    changes = jax.jit(partial(differences.remainder_changes, degree=3 if family.cubic_bound else 2), static_argnums=0)
    errors = changes(family, *narrow)[0] - changes(family, *jax.tree.map(lambda array: array.astype(float), narrow))[0]
    # Subtracting losses would leave errors near 1e-7 whatever the move.
    assert np.max(np.abs(errors / move)) < 2e-5


def common_events(sampler):
    """Errors against the closed form for 1e9 trials, whose loss of 6e8 float32 holds to the nearest 64.

    Rounding stalls the chains, and their own standard errors then grow to excuse any error. So each chain is also held
    to the error of one effective draw in ten, which a sound sampler beats easily.
    """
    model = cdajax.from_arrays([[1.0]], [3e8], family="binomial", trials=[1e9], prior=cdajax.Flat())
    result = cdajax.sample(model, sampler=sampler, chains=16, draws=5000, dtype="float32", progress=False)
    mean, sd = special.digamma(3e8) - special.digamma(7e8), np.sqrt(special.polygamma(1, [3e8, 7e8]).sum())
    quantiles = special.logit(special.betaincinv(3e8, 7e8, PROBABILITIES))
    draws = draws_of(result)
    scores = (draws.astype(float) - mean) / sd
    of_chains = np.abs([scores.mean(axis=1), ((scores**2).mean(axis=1) - 1) / 2**0.5]).max() * (5000 / 10) ** 0.5
    worst = np.maximum(errors_against_truth(draws, mean, sd, quantiles).max(), of_chains)
    return worst, result.posterior.attrs["problems"]


@pytest.mark.parametrize("sampler", ["cda", pytest.param("nuts", marks=pytest.mark.long)])
def test_a_billion_trials_match_the_closed_form(sampler):
    worst, problems = common_events(sampler)
    assert worst < Z_LIMIT and problems == ""


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::cdajax.FitWarning")
def test_subtracting_losses_would_fail(monkeypatch):
    monkeypatch.setattr(differences, "_SHORT", 0.0)
    jax.clear_caches()
    worst, _ = common_events("nuts")
    jax.clear_caches()
    assert not worst < CAUGHT


@pytest.mark.filterwarnings("ignore::cdajax.FitWarning")
def test_a_sampler_that_subtracts_says_so():
    assert "In float32 the log density is rounded" in common_events("metropolis")[1]


def both(model, **keywords):
    runs = [cdajax.sample(model, dtype=dtype, progress=False, **keywords) for dtype in ("float32", "float64")]
    assert [run.posterior.attrs["problems"] for run in runs] == ["", ""]
    return runs


@pytest.mark.long
@pytest.mark.parametrize("kind, rate", [*((kind, 2e-5) for kind in KINDS), ("logit", 0.3), ("negative_binomial", 0.3)])
def test_ten_million_rows(kind, rate):
    rng, count = np.random.default_rng(0), 10_000_000
    X = np.column_stack([np.ones(count), rng.normal(2000, 10, count), rng.normal(size=count)])
    link = "log" if kind in ("poisson", "negative_binomial") else kind
    eta = {"probit": special.ndtri}.get(link, np.log)(rate) + 0.02 * (X[:, 1] - 2000) - 0.2 * X[:, 2]
    spread = rng.exponential(size=count) if kind == "negative_binomial" else 1
    y = rng.poisson(np.exp(eta) * spread) if link == "log" else rng.random(count) < inverse_link(link, eta)
    runs = both(cdajax.from_arrays(X, y, **KINDS[kind]), draws=5000)
    worst = errors_between(*map(draws_of, runs)).max()
    print(kind, rate, f"largest difference: {worst:.1f} standard errors")
    assert worst < Z_LIMIT


@pytest.mark.long
def test_the_hierarchical_binomial():
    model = cobrowsing.rates_model(cobrowsing.simulate_rates(59_792))
    runs = both(model, draws=1000, keep=["beta", "sd_site"])
    worst = errors_between(*(np.dstack([run.posterior["beta"], run.posterior["sd_site"]]) for run in runs)).max()
    (first, sd), (second, other_sd) = (run.posterior_moments["u_site"].values for run in runs)
    scores = (first - second) / sd * np.sqrt(4000 / 2)  # standard normal, if each step gave one effective draw
    print(f"largest difference: {worst:.1f} standard errors; of the sites, sd {scores.std():.2f}")
    assert worst < Z_LIMIT and scores.std() < 1.5 and abs(np.mean(other_sd / sd) - 1) < 1e-3
