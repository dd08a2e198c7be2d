"""The sweep, for crossed terms with few events: standard deviations near zero, and levels with no event."""

import warnings

import numpy as np
import pytest
from scipy import special, stats

import cdajax
from tests.checks import Z_LIMIT
from tests.mixed_cases import as_matrix, family_options
from tests.sweep.test_sweep import LEVELS, LIMIT, score

PROBLEMS = 60
A, B = np.divmod(np.arange(20), 5)
TRIALS = 1e5


def make_problem(seed):
    rng = np.random.default_rng([2026, seed])
    offset, sds = rng.normal(0, rng.choice([0.1, 1.5]), 20), rng.choice([0, 0.5, 1.5], 2)
    means = special.softmax(offset + rng.normal(0, sds[0], 4)[A] + rng.normal(0, sds[1], 5)[B])
    y, kind = rng.poisson(rng.choice([0, 3, 8, 15]) * means), ["logit", "poisson"][seed % 2]
    return kind, y, offset + (kind == "poisson") * np.log(TRIALS)


def weighted_draws(kind, y, offset, seed):
    """Draw the effects from their prior, and the intercept near where the total count puts it, or from its prior."""
    rng, batches, count = np.random.default_rng(seed), [], 200_000
    for _ in range(40):
        sds = 2.5 * np.abs(rng.standard_t(3, (count, 2)))
        a, b = sds[:, :1] * rng.normal(size=(count, 4)), sds[:, 1:] * rng.normal(size=(count, 5))
        eta = offset + a[:, A] + b[:, B]
        center = np.log((y.sum() + 0.5) / (TRIALS if kind == "logit" else 1)) - special.logsumexp(eta, axis=1)
        near, prior = stats.t(4, center, (y.sum() + 0.3) ** -0.5), stats.norm(0, 10)
        intercept = np.where(rng.random(count) < 0.8, near.rvs(random_state=rng), prior.rvs(count, random_state=rng))
        eta = np.minimum(eta + intercept[:, None], 300)
        logs = (y * eta - (TRIALS * np.logaddexp(0, eta) if kind == "logit" else np.exp(eta))).sum(axis=1)
        logs -= np.log(0.8 * np.exp(np.minimum(near.logpdf(intercept) - prior.logpdf(intercept), 500)) + 0.2)
        is_kept = logs > logs.max() - 15
        batches.append((np.column_stack([intercept, sds, a[:, 0], b[:, 0]])[is_kept], logs[is_kept]))
        weights = special.softmax(np.concatenate([logs for _, logs in batches]))
        if 1 / (weights @ weights) > 10_000:
            break
    return np.vstack([points for points, _ in batches]), weights


@pytest.mark.long
def test_each_fit_is_right_or_warns():
    worst, tails = [], []
    for seed in range(PROBLEMS):
        kind, y, offset = make_problem(seed)
        options = family_options(kind, TRIALS) | {"offset": offset, "groups": {"a": A, "b": B}}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cdajax.FitWarning)
            posterior = cdajax.sample(cdajax.from_arrays(np.ones((20, 1)), y, **options), progress=False).posterior
        if not posterior.attrs["problems"]:
            draws = as_matrix(posterior, ["beta", "sd_a", "sd_b", "u_a", "u_b"])[..., [0, 1, 2, 3, 7]]
            points, weights = weighted_draws(kind, y, offset, seed)
            scores, shares = zip(*(score(draws[..., j], points[:, j], weights) for j in range(5)), strict=True)
            worst.append(max(scores))
            tails.append(np.mean(shares, axis=0) / LEVELS[:2])
    print(f"{PROBLEMS - len(worst)} warned, and the others' largest z is {max(worst):.1f}")
    print(f"draws in the 0.1% and 1% tails over their due: {np.mean(tails, 0).round(3)} ± {stats.sem(tails).round(3)}")
    assert max(worst) < LIMIT and len(worst) >= 0.95 * PROBLEMS
    assert (np.abs(np.mean(tails, axis=0) - 1) < Z_LIMIT * stats.sem(tails)).all()
