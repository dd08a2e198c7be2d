"""Simulation-based calibration of default fits that move on a sample of the rows."""

from functools import partial

import numpy as np
import pytest
from scipy import special, stats

import cdajax
from cdajax.adaptation import frame_choice
from cdajax.models import packed
from tests.adaptation.envelopes import of_one_shape
from tests.mixed_cases import as_matrix, group_part

ROWS, RUNS, HEAVY, CAPACITY = 16_000, 200, 150, 1200


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::cdajax.FitWarning")
def test_simulation_based_calibration(monkeypatch):
    """There are about a dozen events, so most levels have none. The prior gives many standard deviations near zero."""
    monkeypatch.setattr(frame_choice, "build_envelope", partial(of_one_shape, heavy=HEAVY, capacity=CAPACITY))
    monkeypatch.setattr(packed, "_LEAST_READS", 0)
    rng, counts = np.random.default_rng(0), {"a": 6, "b": 40}
    X, trials = np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)]), np.sign(np.arange(ROWS))
    groups, center = {name: rng.integers(count, size=ROWS) for name, count in counts.items()}, [-7.5, 0]
    priors = {"prior": cdajax.Normal(center, 0.4), "group_prior": cdajax.HalfStudentT(20, 0.5)}
    ranks, sampled = [], 0
    for seed in range(RUNS):
        truth = {"beta": rng.normal(center, 0.4)} | {f"sd_{name}": 0.5 * abs(rng.standard_t(20)) for name in groups}
        truth |= {f"u_{name}": rng.normal(0, truth[f"sd_{name}"], count) for name, count in counts.items()}
        y = rng.binomial(trials, special.expit(X @ truth["beta"] + group_part(groups, truth)))
        model = cdajax.from_arrays(X, y, family="binomial", trials=trials, groups=groups, **priors)
        posterior = cdajax.sample(model, chains=1, draws=49, thin=6, seed=seed, progress=False).posterior
        sampled += "events are rare" in posterior.attrs["sampler_reason"]
        ranks.append((as_matrix(posterior, truth)[0] < np.hstack(list(truth.values()))).sum(axis=0))
    bins = np.array([np.bincount(column // 5, minlength=10) for column in np.transpose(ranks)])
    assert sampled > 0.95 * RUNS
    assert stats.chisquare(bins, axis=1).pvalue.min() > 0.01 / len(bins)
