"""The normal approximation at the heaviest mode."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy.special import logsumexp

from cdajax.errors import InputError
from cdajax.models.approximation.modes import find_modes
from cdajax.models.approximation.newton import NO_CURVATURE, minimize
from cdajax.models.approximation.normal import Approximation

if TYPE_CHECKING:
    from cdajax.models.model import Model


def first_guess(model: "Model") -> np.ndarray:
    """Return the θ that puts the overall rate on the intercept."""
    design, y, size, offset, _ = jax.device_get(model.rows)
    level = model.family.predictor((y.sum() + 0.5) / (size.sum() + 1))
    if offset is not None:
        level -= logsumexp(offset, b=size / size.sum())
    theta = np.zeros(model.prior.matrix.shape[1])
    theta[: design.count] = level * (np.abs(design.transpose(size) / size.sum() - 1) < 1e-9)
    return theta / (np.count_nonzero(theta) or 1)


def approximate(model: "Model") -> Approximation:
    model = jax.device_get(model)

    @np.errstate(all="ignore")
    def expand(theta: Any) -> Any:
        return model.expand(theta)[1]

    if (first := minimize(expand, first_guess(model))) is None:
        raise InputError(NO_CURVATURE)
    modes = find_modes(expand, model.prior, *first)
    return Approximation(modes.centers[0], modes.scales[0], modes)
