"""The loss of a set of rows as a function of θ, with its derivatives.

θ is one vector: the p standardised coefficients, then the log dispersion if the family has one.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from cdajax.families.base import Derivatives, Dispersion, Family
from cdajax.models.host_passes import reduce_on_host
from cdajax.models.rows import Rows, sum_over_rows
from cdajax.runtime.arrays import namespace
from cdajax.runtime.elementwise import elementwise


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


class RowTerms(NamedTuple):
    """Each row's loss f and its derivatives in η. With a log dispersion α, also ∂f/∂α, ∂²f/∂α∂η and ∂²f/∂α²."""

    losses: Array
    derivatives: Derivatives
    of_dispersion: tuple[Array, ...]


@elementwise
def _row_terms(family: Family, eta: Array, y: Array, size: Array, *extra: Array) -> RowTerms:
    terms = RowTerms(family.loss(eta, y, size, *extra), family.derivatives(eta, y, size, *extra), ())
    if family.dispersion is None:
        return terms
    one = (jnp.ones_like(extra[0]),)

    def slopes(alpha: Array) -> tuple[Array, Array]:
        in_alpha = jax.jvp(partial(family.loss, eta, y, size), (alpha,), one)[1]
        return in_alpha, family.derivatives(eta, y, size, alpha).slope

    (first, _), (second, cross) = jax.jvp(slopes, extra, one)
    return terms._replace(of_dispersion=(first, cross, second))


def row_terms(family: Family, rows: Rows, theta: Array) -> RowTerms:
    eta, extra = split(rows, theta)
    return _row_terms(family, eta, rows.y, rows.size, *extra)


@elementwise
def shared_derivatives(dispersion: Dispersion, count: Array, alpha: Array) -> list[tuple[Array, Array]]:
    """Return the first two derivatives in the log dispersion `alpha` of the count's loss, and of the log prior."""
    one = (jnp.ones_like(alpha),)

    def of(function: Callable[[Array], Array]) -> tuple[Array, Array]:
        return jax.jvp(lambda alpha: jax.jvp(function, (alpha,), one)[1], (alpha,), one)

    return [of(partial(dispersion.count_loss, count)), of(dispersion.log_prior)]


def _loss_and_gradient(rows: Rows, terms: RowTerms) -> tuple[Array, Array]:
    gradient = rows.design.transpose(terms.derivatives.slope)
    if terms.of_dispersion:
        gradient = namespace(gradient).append(gradient, terms.of_dispersion[0].sum())
    return terms.losses.sum(), gradient


def total_loss(family: Family, rows: Rows, theta: Array, *, in_blocks: bool = True) -> Array:
    """Return the loss of all `rows`. Its gradient in `theta` comes from the same pass and stores nothing of size n."""

    @jax.custom_jvp
    def loss(rows: Rows, theta: Array) -> Array:
        return sum_over_rows(lambda block: row_losses(family, block, theta).sum(), rows, in_blocks=in_blocks)

    @partial(loss.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Rows, Array], tangents: tuple[Rows, Array]) -> tuple[Array, Array]:
        (rows, theta), (of_rows, of_theta) = primals, tangents
        if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(of_rows._replace(offset=None))):
            raise NotImplementedError("A cdajax log density has no derivative in the data, other than the offset.")
        of_theta = jnp.zeros_like(theta) if isinstance(of_theta, SymbolicZero) else of_theta
        if not isinstance(of_rows.offset, SymbolicZero | None):
            terms = row_terms(family, rows, theta)
            value, gradient = _loss_and_gradient(rows, terms)
            return value, (gradient * of_theta).sum() + (terms.derivatives.slope * of_rows.offset).sum()
        value, gradient = sum_over_rows(
            lambda block: _loss_and_gradient(block, row_terms(family, block, theta)), rows, in_blocks=in_blocks
        )
        return value, (gradient * of_theta).sum()

    return loss(jax.tree.map(jnp.asarray, rows), theta)


def expand(family: Family, rows: Rows, theta: Array) -> Quadratic:
    """Return the second-order Taylor expansion of the rows' loss at `theta`, on the host or in a program."""
    xp = namespace(rows, theta)

    def of_block(block: Rows) -> Quadratic:
        terms = row_terms(family, block, theta)
        hessian = block.design.gram(terms.derivatives.curvature)
        if terms.of_dispersion:
            _, cross, second = terms.of_dispersion
            edge = block.design.transpose(cross)[:, None]
            hessian = xp.block([[hessian, edge], [edge.T, second.sum()[None, None]]])
        return Quadratic(*_loss_and_gradient(block, terms), hessian)

    return reduce_on_host(of_block, rows) if xp is np else sum_over_rows(of_block, rows)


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
