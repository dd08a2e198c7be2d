"""The loss of a set of rows as a function of θ, with its derivatives.

θ is one vector: the p standardised coefficients, then the log dispersion if the family has one.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from cdajax.families.base import Derivatives, Family
from cdajax.models.rows import Rows, sum_over_rows


class Quadratic(NamedTuple):
    """A loss with its gradient (d,) and Hessian (d, d) at one point."""

    value: Array
    gradient: Array
    hessian: Array


def split(rows: Rows, theta: Array) -> tuple[Array, Array]:
    """Return the linear predictors (n,) and the log dispersion, of shape (1,) or (0,)."""
    width = rows.design.count
    return rows.predictor(theta[:width]), theta[width:]


def row_losses(family: Family, rows: Rows, theta: Array) -> Array:
    eta, extra = split(rows, theta)
    return family.loss(eta, rows.y, rows.size, *extra)


def row_derivatives(family: Family, rows: Rows, theta: Array) -> Derivatives:
    eta, extra = split(rows, theta)
    return family.derivatives(eta, rows.y, rows.size, *extra)


def dispersion_derivatives(family: Family, rows: Rows, theta: Array) -> tuple[Array, Array, Array]:
    """Return each row's ∂f/∂α, ∂²f/∂α∂η and ∂²f/∂α², where α is the log dispersion."""
    eta, extra = split(rows, theta)
    one = (jnp.ones_like(extra[0]),)

    def slopes(alpha: Array) -> tuple[Array, Array]:
        in_alpha = jax.jvp(partial(family.loss, eta, rows.y, rows.size), (alpha,), one)[1]
        return in_alpha, family.derivatives(eta, rows.y, rows.size, alpha).slope

    (first, _), (second, cross) = jax.jvp(slopes, (extra[0],), one)
    return first, cross, second


def _loss_and_gradient(family: Family, theta: Array, rows: Rows) -> tuple[Array, Array]:
    gradient = rows.design.transpose(row_derivatives(family, rows, theta).slope)
    if family.dispersion is not None:
        gradient = jnp.append(gradient, dispersion_derivatives(family, rows, theta)[0].sum())
    return row_losses(family, rows, theta).sum(), gradient


def total_loss(family: Family, rows: Rows, theta: Array, *, in_blocks: bool = True) -> Array:
    """Return the loss of all `rows`. Its gradient in `theta` comes from the same pass and stores nothing of size n."""

    @jax.custom_jvp
    def loss(rows: Rows, theta: Array) -> Array:
        return sum_over_rows(lambda block: row_losses(family, block, theta).sum(), rows, in_blocks=in_blocks)

    @partial(loss.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Rows, Array], tangents: tuple[Rows, Array]) -> tuple[Array, Array]:
        if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[0])):
            raise NotImplementedError("A cdajax log density can be differentiated in the position, not in the data.")
        rows, theta = primals
        value, gradient = sum_over_rows(partial(_loss_and_gradient, family, theta), rows, in_blocks=in_blocks)
        return value, (gradient * tangents[1]).sum()

    return loss(jax.tree.map(jnp.asarray, rows), theta)


def expand(family: Family, rows: Rows, theta: Array) -> Quadratic:
    """Return the second-order Taylor expansion of the rows' loss at `theta`. For many rows, sum it over blocks."""
    hessian = rows.design.gram(row_derivatives(family, rows, theta).curvature)
    if family.dispersion is not None:
        _, cross, second = dispersion_derivatives(family, rows, theta)
        edge = rows.design.transpose(cross)[:, None]
        hessian = jnp.block([[hessian, edge], [edge.T, second.sum()[None, None]]])
    return Quadratic(*_loss_and_gradient(family, theta, rows), hessian)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def losses_at(family: Family, eta: Array, y: Array, size: Array, extra: Array) -> Array:
    """Return each row's loss at the linear predictors `eta`, with the log dispersion `extra` (1,) or (0,)."""
    return family.loss(eta, y, size, *extra)


@losses_at.defjvp
def _losses_jvp(family: Family, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Use the family's own slope, which is cheaper than the automatic one. The data have no derivative."""
    eta, y, size, extra = primals
    change = family.derivatives(eta, y, size, *extra).slope * tangents[0]
    if family.dispersion is None:
        return family.loss(eta, y, size), change
    losses, in_extra = jax.jvp(lambda extra: family.loss(eta, y, size, *extra), (extra,), (tangents[3],))
    return losses, change + in_extra
