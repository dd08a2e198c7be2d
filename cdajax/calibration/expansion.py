"""The loss with a few rows kept as they are, and the rest replaced by their Taylor expansion."""

from typing import NamedTuple

import numpy as np
from jax import Array

from cdajax.calibration.cubic import Cubic
from cdajax.models import Model, Rows, likelihood
from cdajax.models.differences import loss_rise
from cdajax.models.likelihood import Quadratic
from cdajax.runtime.arrays import Leaf
from cdajax.runtime.products import add_all, times


class Expansion(NamedTuple):
    """The function uᵀ(gradient + hessian·u/2) + the loss of `rows` − baseline, at u = whitening @ (θ − center).

    The `baseline` makes it zero at `center`. With those two fields alone, it is the exact loss of all the model's rows.
    With `third`, it has a cubic term too.
    """

    center: Array
    baseline: Array
    rows: Rows | None = None
    whitening: Leaf = None
    gradient: Leaf = None
    hessian: Leaf = None
    third: Cubic | None = None

    @property
    def degree(self) -> int:
        return 2 if self.third is None else 3

    def count_rows(self, model: Model) -> int:
        return len((self.rows or model.rows).y)

    def loss(self, model: Model, change: Array) -> Array:
        """Return the function at θ = `center` + `change`."""
        if self.rows is None:
            return loss_rise(model, model.rows, self.center, change, self.baseline)
        whitened = times(self.whitening, change)
        quadratic = whitened * (self.gradient + times(self.hessian, whitened) / 2)
        expanded = add_all(quadratic, *([] if self.third is None else self.third.terms(whitened)))
        return loss_rise(model, self.rows, self.center, change, self.baseline) + expanded


def keep_rows(model: Model, center: Leaf, scale: Leaf, whole: Quadratic, index: Leaf, weights: Leaf) -> Expansion:
    """Keep the rows at `index` with the given `weights`. `whole` is the expansion of all rows at `center`."""
    rows = model.rows.take(index).weighted(weights)
    kept, whitening = likelihood.expand(model.family, rows, center), np.linalg.inv(scale)
    gradient, hessian = (whole.gradient - kept.gradient) @ scale, scale.T @ (whole.hessian - kept.hessian) @ scale
    return Expansion(center, kept.value + model.shared_loss(center), rows, whitening, gradient, hessian)
