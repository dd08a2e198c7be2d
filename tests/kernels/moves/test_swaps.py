"""Columns that can stand in for one another under a horseshoe, against importance sampling from the prior."""

import numpy as np
import pytest
from scipy import special

import cdajax
from cdajax.kernels import cda
from cdajax.kernels.moves import swaps
from tests.checks import Z_LIMIT, mean_and_error
from tests.planted import CAUGHT, accept_above, compile_afresh

# The second column is nearly the first turned over. Only the last two rows tell them apart.
X = np.array([[0.0, 1, 0], [1, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0], [0, 0, 0]])
EXPOSURE, EVENTS = np.array([60.0, 60, 60, 60, 1, 1]), np.array([25, 110, 31, 121, 3, 1])
GLOBAL_SCALE = 0.02


def twins():
    prior, design = cdajax.Horseshoe(global_scale=GLOBAL_SCALE), np.column_stack([np.ones(6), X])
    return cdajax.from_arrays(design, EVENTS, family="poisson", exposure=EXPOSURE, prior=prior)


def features(slopes):
    return np.concatenate([slopes, np.abs(slopes[..., :2]) > 0.7], axis=-1)


@pytest.fixture(scope="module")
def truth():
    """The intercept's prior is nearly constant where the data put it, so it integrates out in closed form."""
    rng, count = np.random.default_rng(0), 4_000_000
    spikes = GLOBAL_SCALE * rng.standard_cauchy((count, 1)) * rng.standard_cauchy((count, 3))
    slopes = rng.standard_normal((count, 3)) / np.sqrt(spikes**-2 + rng.chisquare(4, (count, 1)) / 16)
    eta = slopes @ (X - X.mean(axis=0)).T + np.log(EXPOSURE)
    total = special.logsumexp(eta, axis=1)
    weights = special.softmax(eta @ EVENTS - EVENTS.sum() * total - (np.log(EVENTS.sum()) - total) ** 2 / 200)
    mean = weights @ features(slopes)
    return mean, np.sqrt(weights**2 @ (features(slopes) - mean) ** 2)


def largest_error(truth):
    result = cdajax.sample(twins(), draws=4000, progress=False)
    mean, error = mean_and_error(features(result.posterior["beta"].values[..., 1:]))
    return np.abs((mean - truth[0]) / np.hypot(error, truth[1])).max()


def test_only_columns_that_are_alike_are_paired():
    model = twins()
    move = swaps.find_swaps(model, model.approximation)
    assert move.pairs.tolist() == [[0, 1]] and move.signs.tolist() == [-1]


@pytest.mark.long
def test_each_mode_gets_its_weight(truth):
    assert truth[0][3:].min() > 0.05, "both modes must matter"
    assert largest_error(truth) < Z_LIMIT


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::cdajax.FitWarning")
def test_a_swap_that_ignores_the_likelihood_is_caught(truth, monkeypatch):
    compile_afresh(monkeypatch, cda)
    accept_above(monkeypatch, swaps, -6.0)
    assert largest_error(truth) > CAUGHT
