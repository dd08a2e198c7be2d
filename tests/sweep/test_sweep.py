"""With every default, a fit of an awkward problem is right, tails included, or it warns."""

import warnings
from typing import NamedTuple

import numpy as np
import pytest
from scipy import special, stats

import cdajax
from tests.checks import Z_LIMIT, ess
from tests.datasets import KINDS, draws_of
from tests.sweep.problems import make_problem
from tests.sweep.reference import weighted_draws

PROBLEMS = 300
LEVELS = np.array([0.001, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999])
# There are some 14,000 comparisons, and a right sampler exceeds this in one of them with probability 0.003.
LIMIT = 5.2


class Outcome(NamedTuple):
    """`long_tails` holds the shares of draws past the 0.1% and 1% points of each unknown's longer tail."""

    problems: str
    worst: float
    long_tails: np.ndarray


def features(problem, points):
    """The unknowns, and the predictor where the events are, which is far narrower than they if they are correlated."""
    return np.concatenate([points, points[..., :3] @ np.average(problem.X, 0, problem.y + 0.1)[:, None]], axis=-1)


def score(draws, values, weights):
    """Return the largest z-score among the shares of `draws` below each of the reference's quantiles, and the tails."""
    order = np.argsort(values)
    quantiles = values[order][np.searchsorted(np.cumsum(weights[order]), LEVELS)]
    is_below = 1.0 * (draws[..., None] < quantiles)
    shares, counts = is_below.mean(axis=(0, 1)), ess(is_below)
    # A tail with a few visits or none cannot show how sticky it is, so it is given no more credit than its neighbour.
    counts[[0, -1]] = np.minimum(counts[[0, -1]], counts[[1, -2]])
    of_reference = weights**2 @ ((values[:, None] < quantiles) - LEVELS) ** 2 / (LEVELS * (1 - LEVELS))
    counts = 1 / (1 / np.minimum(counts, draws.size) + of_reference)
    # The binomial distribution, continued to fractional counts: the normal one is far off for a few draws.
    hits = shares * counts
    at_most = special.betainc(counts - hits + 1e-9, hits + 1, 1 - LEVELS)
    at_least = special.betainc(hits + 1e-9, counts - hits + 1, LEVELS)
    is_left = quantiles[4] - quantiles[0] > quantiles[-1] - quantiles[4]
    return stats.norm.isf(np.minimum(at_most, at_least)).max(), shares[:2] if is_left else 1 - shares[:-3:-1]


def fit(seed):
    problem = make_problem(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cdajax.FitWarning)
        result = cdajax.sample(problem.model(), progress=False)
    points, weights = weighted_draws(problem, seed)
    draws, values = features(problem, draws_of(result)), features(problem, points)
    scores, tails = zip(*(score(draws[..., j], values[:, j], weights) for j in range(values.shape[1])), strict=True)
    return Outcome(result.posterior.attrs["problems"], np.max(scores), np.mean(tails, axis=0))


@pytest.mark.long
def test_each_fit_is_right_or_warns():
    outcomes = {}
    for kind in range(len(KINDS)):
        outcomes |= {seed: fit(seed) for seed in range(kind, PROBLEMS, len(KINDS))}
    quiet = {seed: outcome for seed, outcome in outcomes.items() if not outcome.problems}
    wrong = [make_problem(seed).name for seed, outcome in quiet.items() if not outcome.worst < LIMIT]
    # One fit has four draws in a 0.1% tail, which is too few to miss. All of them together have a thousand.
    tails = np.array([outcome.long_tails for outcome in quiet.values()]) / LEVELS[:2]
    print(f"{len(quiet) - len(wrong)} right, {PROBLEMS - len(quiet)} warned, {len(wrong)} wrong with no warning")
    print(f"largest z {max(outcome.worst for outcome in quiet.values()):.1f}")
    print(f"draws in the 0.1% and 1% tails over their due: {tails.mean(0).round(3)} ± {stats.sem(tails).round(3)}")
    assert not wrong and len(quiet) >= 0.95 * PROBLEMS
    assert (np.abs(tails.mean(axis=0) - 1) < Z_LIMIT * stats.sem(tails)).all()


def test_the_score_passes_right_draws_and_fails_a_normal_approximation():
    """With three events and a flat prior, a rate is Gamma(3)."""
    rng = np.random.default_rng(0)
    values, weights = np.log(rng.gamma(3, size=40_000)), np.full(40_000, 1 / 40_000)
    assert score(np.log(rng.gamma(3, size=(4, 1000))), values, weights)[0] < Z_LIMIT
    assert score(rng.normal(values.mean(), values.std(), (4, 1000)), values, weights)[0] > LIMIT


def test_the_reference_matches_a_closed_form():
    """With three levels, no intercept and a flat prior, each Poisson rate is a gamma variable."""
    X, y = np.eye(3).repeat(4, axis=0), np.array([0, 0, 0, 1, 2, 0, 1, 0, 900, 950, 1000, 990.0])
    problem = make_problem(3)._replace(kind="poisson", X=X, y=y, offset=np.full(12, 20.0), matrix=None, df=None)
    points, weights = weighted_draws(problem, 0)
    is_below = points[..., None] < np.log(stats.gamma.ppf(LEVELS, (y @ X)[:, None]) / 4) - 20
    errors = np.sqrt(np.tensordot(weights**2, (is_below - LEVELS) ** 2, 1))
    assert (np.abs(np.tensordot(weights, is_below, 1) - LEVELS) < Z_LIMIT * errors).all()
