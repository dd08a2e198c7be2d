"""The accepts that read every row."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from cdajax.kernels.base import Info, Judge, Point
from cdajax.models import Model, Unknowns
from cdajax.models.differences import loss_rise
from cdajax.runtime.arrays import Leaf


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FullPass(Judge):
    """It adds up the loss a block at a time, and keeps only the total."""

    origin: Leaf

    def evaluate(self, model: Model, unknowns: Unknowns) -> Point:
        return Point(unknowns, loss_rise(model, model.rows, self.origin, unknowns.theta, 0.0))

    def weigh(self, key: Array, model: Model, old: Point, new: Point) -> tuple[Array, Info]:
        num_rows = model.rows.full_length(model.rows.y)
        return old.losses - new.losses, Info(rows_read=jnp.int32(num_rows), broken_bounds=jnp.int32(0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowByRow(Judge):
    """It keeps each row's linear predictor and loss, so that each level of a group can accept on its own."""

    origin = 0.0

    def evaluate(self, model: Model, unknowns: Unknowns) -> Point:
        eta = model.predictor(unknowns)
        return Point(unknowns, model.losses(eta, unknowns.theta), eta)

    def weigh(self, key: Array, model: Model, old: Point, new: Point) -> tuple[Array, Info]:
        return (old.losses - new.losses).sum() + (model.shared_loss(old.change) - model.shared_loss(new.change)), Info()
