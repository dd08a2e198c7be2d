"""A model's loss, averaged over the uncertainty of each row's linear predictor."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cdajax.families.base import Derivatives
from cdajax.runtime.arrays import Leaf

if TYPE_CHECKING:
    from cdajax.models.model import Model

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


@jax.jit
def averaged(model: "Model", theta: Array, eta: Array, spread: Array) -> tuple[Array, Derivatives, Array, Array]:
    """Return the negative log posterior without the effects' prior, the rows' derivatives, and the prior's Gaussian."""
    y, size = model.rows.y, model.rows.size

    def add_node(totals: tuple[Array, Derivatives], node: Leaf) -> tuple[tuple[Array, Derivatives], None]:
        row = eta + node[0] * spread, y, size, *theta[model.width :]
        values = model.family.loss(*row), model.family.derivatives(*row)
        return jax.tree.map(lambda total, value: total + node[1] * value, totals, values), None

    zeros = jnp.zeros_like(eta)
    nodes = np.column_stack([_NODES, _WEIGHTS / _WEIGHTS.sum()])
    (losses, derivatives), _ = lax.scan(add_node, (zeros, Derivatives(*[zeros] * 4)), nodes)
    value = losses.sum() + model.shared_loss(theta) - model.prior.logdensity(theta)
    return value, derivatives, *model.prior.gaussian(model.prior.mean_precisions(theta))


def dispersion_step(value_at: Callable[[np.ndarray], float], theta: np.ndarray) -> tuple[float, float]:
    """Return a Newton step for the log dispersion and its standard error, by finite differences."""
    unit = np.eye(len(theta))[-1]
    low, middle, high = (value_at(theta + h * unit) for h in (-0.1, 0.0, 0.1))
    curvature = max((low - 2 * middle + high) / 0.01, 1.0)
    return float(np.clip((low - high) / 0.2 / curvature, -1, 1)), curvature**-0.5
