"""The loss with a few rows kept as they are, and the rest replaced by their Taylor expansion."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cdajax.models import Model, Rows, likelihood, sum_over_rows
from cdajax.models.differences import loss_rise
from cdajax.models.likelihood import Quadratic
from cdajax.runtime.arrays import Leaf
from cdajax.runtime.compiler import briefly_used


class Expansion(NamedTuple):
    """The function uᵀ(gradient + hessian·u/2) + the loss of `rows` − baseline, at u = whitening @ (θ − center).

    The `baseline` makes it zero at `center`. With those two fields alone, it is the exact loss of all the model's rows.
    With `third` (d, d²), the array T of third derivatives, it has the cubic term T(u, u, u)/6 too.
    """

    center: Array
    baseline: Array
    rows: Rows | None = None
    whitening: Leaf = None
    gradient: Leaf = None
    hessian: Leaf = None
    third: Leaf = None

    @property
    def degree(self) -> int:
        return 2 if self.third is None else 3

    def loss(self, model: Model, change: Array) -> Array:
        """Return the function at θ = `center` + `change`."""
        if self.rows is None:
            return loss_rise(model, model.rows, self.center, change, self.baseline)
        whitened = self.whitening @ change
        expanded = whitened @ (self.gradient + self.hessian @ whitened / 2)
        if self.third is not None:
            expanded += ((whitened @ self.third).reshape(len(whitened), -1) * jnp.outer(whitened, whitened)).sum() / 6
        return loss_rise(model, self.rows, self.center, change, self.baseline) + expanded


@briefly_used(up_to=math.inf)
def keep_rows(
    model: Model, center: Array, scale: Array, whitening: Array, whole: Quadratic, index: Array, weights: Array
) -> Expansion:
    """Keep the rows at `index` with the given `weights`.

    `whole` is the expansion of all rows at `center`, and `scale` is the inverse of `whitening`.
    """
    rows = model.rows.take(index).weighted(weights)
    kept = sum_over_rows(lambda block: likelihood.expand(model.family, block, center), rows)
    gradient, hessian = (whole.gradient - kept.gradient) @ scale, scale.T @ (whole.hessian - kept.hessian) @ scale
    return Expansion(center, kept.value + model.shared_loss(center), rows, whitening, gradient, hessian)


@briefly_used()
def third_derivatives(model: Model, center: Array, scale: Array, is_included: Array) -> Array:
    """Return `Expansion.third` for the rows that are included."""

    def of_block(rows: Rows, is_included: Array) -> Array:
        third = jnp.where(is_included, likelihood.row_derivatives(model.family, rows, center).third, 0)
        design = rows.design.predictor(scale)
        return (design.T * third) @ (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)

    return sum_over_rows(of_block, model.rows, is_included)
