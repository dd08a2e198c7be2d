"""The normal approximation at the heaviest mode."""

from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy.special import logsumexp

from cdajax.errors import InputError
from cdajax.models import likelihood
from cdajax.models.approximation.modes import find_modes
from cdajax.models.approximation.newton import NO_CURVATURE, minimize
from cdajax.models.approximation.normal import Approximation
from cdajax.models.likelihood import Quadratic

if TYPE_CHECKING:
    from cdajax.models.model import Model

_LEAST_SAMPLED, _MOST_SHARE, _SAMPLE_PASSES = 30_000, 1 / 8, 10


def intercept_direction(model: "Model") -> np.ndarray:
    """Return the change in θ that adds 1 to the intercept, or zero if there is none."""
    design, _, size, *_ = jax.device_get(model.rows)
    theta = np.zeros(model.prior.matrix.shape[1])
    theta[: design.count] = np.abs(design.transpose(size) / size.sum() - 1) < 1e-9
    return theta / (theta.sum() or 1)


def first_guess(model: "Model") -> np.ndarray:
    """Return the θ that puts the overall rate on the intercept."""
    _, y, size, offset, _ = jax.device_get(model.rows)
    level = model.family.predictor((y.sum() + 0.5) / (size.sum() + 1))
    if offset is not None:
        level -= logsumexp(offset, b=size / size.sum())
    return level * intercept_direction(model)


def _close_guess(model: "Model") -> np.ndarray:
    """Improve on `first_guess` with the events and a few of the other rows, which spares half of the full passes."""
    guess, (y, prior) = first_guess(model), (model.rows.y, model.prior)
    has_events = y > 0
    share = max(int(has_events.sum()), _LEAST_SAMPLED) / len(y)
    # A few rows can be separable where all are not, and only a normal prior is sure to keep their mode in reach.
    if share > _MOST_SHARE or prior.df is not None or not prior.matrix.any(axis=1).all():
        return guess
    index = np.flatnonzero(has_events | (np.random.default_rng(0).random(len(y), np.float32) < share))
    sample: Any = replace(model, rows=model.rows.take(index).weighted(np.where(has_events[index], 1, 1 / share)))
    return (minimize(sample.expand, guess, _SAMPLE_PASSES) or [guess])[0]


@np.errstate(all="ignore")
def approximate(model: "Model") -> Approximation:
    model = jax.device_get(model)

    @lru_cache(maxsize=1)
    def of_rows(theta: bytes) -> Quadratic:
        point: Any = np.frombuffer(theta)
        return likelihood.expand(model.family, model.rows, point)

    def expand(theta: Any) -> Any:
        return model.with_prior(theta, of_rows(theta.tobytes()))

    if (first := minimize(expand, _close_guess(model))) is None:
        raise InputError(NO_CURVATURE)
    modes = find_modes(expand, model.prior, *first)
    return Approximation(modes.centers[0], modes.scales[0], modes, expansion=of_rows(modes.centers[0].tobytes()))
