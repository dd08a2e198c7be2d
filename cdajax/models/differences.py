"""Changes in the loss near a centre, taken so that they are right in float32 too.

Ten million rows have a loss in the millions, and an accept needs its change to a hundredth. Float32 cannot get that by
subtraction. So points come as differences from the centre, and a short change is the integral of the slope along it.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cdajax.families.base import Family
from cdajax.models.likelihood import row_terms, total_loss
from cdajax.models.model import Model
from cdajax.models.rows import Rows, sum_over_rows
from cdajax.runtime.platforms import on_accelerator
from cdajax.runtime.products import is_written_out

# Up to this length, five Gauss-Legendre nodes integrate every family's slope to float32's precision.
_SHORT = 1.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
# A loss is up to about |η| times its slope, and takes several operations.
_ROUNDING_UNITS = 64


def _integrate(slope: Callable[[Array], Array], dtype: np.dtype) -> Array:
    """Return the integral of `slope` from 0 to 1."""
    if on_accelerator():
        slope = jax.jit(slope)
        return sum(
            weight / 2 * slope((node + 1) / 2) for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True)
        )  # type: ignore[return-value]
    values = jax.vmap(slope)(jnp.asarray((_NODES + 1) / 2, dtype))
    return jnp.matmul(jnp.asarray(_WEIGHTS / 2, dtype), values, precision="highest")


def _arguments(rows: Rows, center: Array, *changes: Array) -> list[list[Array]]:
    """Return what the family's functions take of `center` (η, then any log dispersion), and each change in that."""
    points, width = [center, *changes], rows.design.count
    if is_written_out(width):
        eta, *moves = (rows.design.predictor(point[:width]) for point in points)
    else:
        eta, *moves = rows.design.predictor(jnp.stack(points)[:, :width].T).T
    etas = eta if rows.offset is None else eta + rows.offset, *moves
    return [[eta, *point[width:]] for eta, point in zip(etas, points, strict=True)]


def _row_changes(family: Family, rows: Rows, center: list[Array], old: list[Array], new: list[Array]) -> Array:
    def at(change: list[Array]) -> list[Array]:
        eta, *extra = (start + move for start, move in zip(center, change, strict=True))
        return [eta, rows.y, rows.size, *extra]

    subtracted = family.loss(*at(new)) - family.loss(*at(old))
    if subtracted.dtype == jnp.float64:
        return subtracted
    steps = [end - start for start, end in zip(old, new, strict=True)]

    def slope(share: Array) -> Array:
        point = at([start + share * step for start, step in zip(old, steps, strict=True)])
        along = family.derivatives(*point).slope * steps[0]
        if family.dispersion is None:
            return along
        return along + jax.jvp(partial(family.loss, *point[:3]), point[3:], steps[1:])[1]

    return jnp.where(sum(map(jnp.abs, steps)) < _SHORT, _integrate(slope, subtracted.dtype), subtracted)


def remainder_changes(
    family: Family, rows: Rows, center: Array, old: Array, new: Array, degree: int = 2
) -> tuple[Array, Array]:
    """Return Rᵢ(center + `new`) − Rᵢ(center + `old`), and how much of each may be rounding.

    Rᵢ is row i's loss less its Taylor polynomial at `center`. A `degree` of 3 is for families without a dispersion.
    """
    at_center, was, now = _arguments(rows, center, old, new)
    derivatives = family.derivatives(at_center[0], rows.y, rows.size, *at_center[1:])
    expanded = (now[0] - was[0]) * (derivatives.slope + derivatives.curvature * (now[0] + was[0]) / 2)
    if degree == 3:
        expanded += derivatives.third * (now[0] - was[0]) * (now[0] ** 2 + now[0] * was[0] + was[0] ** 2) / 6
    if family.dispersion is not None:
        first, cross, second = row_terms(family, rows, center).of_dispersion
        expanded += (now[1] - was[1]) * (first + second * (now[1] + was[1]) / 2)
        expanded += cross * (now[0] * now[1] - was[0] * was[1])
    rounding = _ROUNDING_UNITS * jnp.finfo(expanded.dtype).eps * (jnp.abs(derivatives.slope) + rows.y)
    return _row_changes(family, rows, at_center, was, now) - expanded, rounding


def _shared_rise(model: Model, center: Array, change: Array) -> Array:
    if model.family.dispersion is None:
        return jnp.zeros((), change.dtype)
    integral = _integrate(
        lambda share: jax.jvp(model.shared_loss, [center + share * change], [change])[1], change.dtype
    )
    subtracted = model.shared_loss(center + change) - model.shared_loss(center)
    return jnp.where(jnp.abs(change[-1]) < _SHORT, integral, subtracted)


_derivative_only = jax.custom_jvp(lambda value: jnp.zeros_like(value))
_derivative_only.defjvps(lambda change, *_: change)


def loss_rise(
    model: Model, rows: Rows, center: Array, change: Array, baseline: Array | float, *, in_blocks: bool = True
) -> Array:
    """Return the loss of `rows` and the model's shared loss at `center` + `change`, less their sum at `center`.

    Float64 subtracts `baseline`, which should be that sum; any other number shifts the result by a constant.
    """
    theta = center + change
    total = total_loss(model.family, rows, theta, in_blocks=in_blocks) + model.shared_loss(theta)
    if total.dtype == jnp.float64:
        return total - baseline

    fixed = lax.stop_gradient(change)

    def of_block(block: Rows) -> Array:
        return _row_changes(model.family, block, *_arguments(block, center, 0 * fixed, fixed)).sum()

    rise = sum_over_rows(of_block, rows, in_blocks=in_blocks) + _shared_rise(model, center, fixed)
    return rise + _derivative_only(total)  # the gradient needs no such care


def loss_change(model: Model, center: Array, old: Array, new: Array) -> Array:
    """Return the rise in the loss from `center` + `old` to `center` + `new`, in one pass over the rows."""

    def of_block(block: Rows) -> Array:
        return _row_changes(model.family, block, *_arguments(block, center, old, new)).sum()

    return sum_over_rows(of_block, model.rows) + (_shared_rise(model, center, new) - _shared_rise(model, center, old))
