"""A family's mean and its log likelihood, for linear predictors of shape (rows, draws)."""

from functools import partial

import jax
import numpy as np
from jax import Array

from cdajax.families.base import Family
from cdajax.runtime.forks import check_not_forked


@partial(jax.jit, static_argnums=0)
def _mean(family: Family, eta: Array) -> Array:
    return family.mean(eta)


def mean(family: Family, eta: np.ndarray) -> np.ndarray:
    """Return the probability of an event in one trial, or the expected count."""
    check_not_forked()
    with jax.enable_x64(True):
        return np.asarray(_mean(family, eta))


@partial(jax.jit, static_argnums=0)
def _log_probability(family: Family, eta: Array, y: Array, size: Array, constant: Array, *extra: Array) -> Array:
    value = constant - family.loss(eta, y, size, *extra)
    return value if family.dispersion is None else value - family.dispersion.count_loss(y, *extra)


def log_probability(
    family: Family, eta: np.ndarray, y: np.ndarray, trials: np.ndarray | None, *dispersion: np.ndarray
) -> np.ndarray:
    """Return the log probability of each row's outcome `y`, with the constants that a family's loss leaves out."""
    check_not_forked()
    size = np.ones(len(y)) if trials is None else trials
    constant, extra = family.distribution.log_constant(y, size), map(np.log, dispersion)
    with jax.enable_x64(True):
        return np.asarray(_log_probability(family, eta, y[:, None], size[:, None], constant[:, None], *extra))
