"""The loss with a few rows kept as they are, and the rest replaced by their quadratic expansion."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cdajax.models import likelihood
from cdajax.models.likelihood import Quadratic
from cdajax.models.regression import Regression
from cdajax.models.rows import Rows, sum_over_rows


class Expansion(NamedTuple):
    """The function δᵀ(gradient + hessian·δ/2) + the loss of `rows` − baseline, at δ = θ − center.

    The `baseline` makes it zero at `center`. `rows` is None when it stands for all the model's rows.
    """

    center: Array
    gradient: Array
    hessian: Array
    baseline: Array
    rows: Rows | None

    def loss(self, model: Regression, theta: Array) -> Array:
        change = theta - self.center
        exact = likelihood.total_loss(model.family, model.rows if self.rows is None else self.rows, theta)
        return (exact + model.shared_loss(theta) - self.baseline) + change @ (self.gradient + self.hessian @ change / 2)


def keep_all_rows(center: Array, loss: Array) -> Expansion:
    """Return the exact loss, given its value at `center`."""
    return Expansion(center, jnp.zeros_like(center), jnp.zeros_like(center, shape=2 * center.shape), loss, None)


@jax.jit
def keep_rows(model: Regression, center: Array, whole: Quadratic, index: Array, weights: Array) -> Expansion:
    """Keep the rows at `index` with the given `weights`; `whole` is the expansion of all rows at `center`."""
    rows = model.rows.take(index).weighted(weights)
    kept = sum_over_rows(lambda block: likelihood.expand(model.family, block, center), rows)
    baseline = kept.value + model.shared_loss(center)
    return Expansion(center, whole.gradient - kept.gradient, whole.hessian - kept.hessian, baseline, rows)
