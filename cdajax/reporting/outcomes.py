"""A family's mean, its random outcomes and its log likelihood, for linear predictors of shape (rows, draws)."""

from functools import partial

import jax
import numpy as np
from jax import Array
from scipy import special

from cdajax.families.base import Family
from cdajax.forking import check_not_forked
from cdajax.reporting.predictor import generator

_LARGEST_RATE = 1e18  # a larger count would not fit in 64 bits


@partial(jax.jit, static_argnums=0)
def _mean(family: Family, eta: Array) -> Array:
    return family.mean(eta)


def mean(family: Family, eta: np.ndarray) -> np.ndarray:
    """Return the probability of an event in one trial, or the expected count."""
    check_not_forked()
    with jax.enable_x64(True):
        return np.asarray(_mean(family, eta))


class Simulator:
    """Draws outcomes. Each stream is used up row after row, so that blocks of any size give the same draws."""

    def __init__(self, family: Family, seed: int) -> None:
        self._family = family
        self._counts, self._rates = generator(seed, "counts"), generator(seed, "rates")

    def draw(self, means: np.ndarray, trials: np.ndarray | None, dispersion: np.ndarray | None) -> np.ndarray:
        if self._family.has_trials:
            if trials is None:
                return (self._counts.random(means.shape) < means).astype(np.int64)
            return self._counts.binomial(trials.astype(np.int64)[:, None], means)
        means = np.minimum(means, _LARGEST_RATE)
        if dispersion is not None:
            means = np.minimum(means * self._rates.gamma(dispersion, 1 / dispersion, means.shape), _LARGEST_RATE)
        return self._counts.poisson(means)


@partial(jax.jit, static_argnums=0)
def _log_probability(family: Family, eta: Array, y: Array, size: Array, constant: Array, *extra: Array) -> Array:
    value = constant - family.loss(eta, y, size, *extra)
    return value if family.dispersion is None else value - family.dispersion.count_loss(y, *extra)


def log_probability(
    family: Family, eta: np.ndarray, y: np.ndarray, trials: np.ndarray | None, dispersion: np.ndarray | None
) -> np.ndarray:
    """Return the log probability of each row's outcome `y`, with the constants that a family's loss leaves out."""
    check_not_forked()
    size = np.ones(len(y)) if trials is None else trials
    if not family.has_trials:
        constant = -special.gammaln(y + 1)
    else:
        constant = np.where((y > 0) & (y < size), -np.log1p(size) - special.betaln(size - y + 1, y + 1), 0)
    extra = () if dispersion is None else (np.log(dispersion),)
    with jax.enable_x64(True):
        return np.asarray(_log_probability(family, eta, y[:, None], size[:, None], constant[:, None], *extra))
