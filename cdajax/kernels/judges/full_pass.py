"""The accept that adds up the loss of all rows, a block at a time, and keeps only the total."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from cdajax.kernels.base import Info, Judge, Point
from cdajax.models.approximation.normal import Unknowns
from cdajax.models.differences import loss_rise
from cdajax.models.model import Model
from cdajax.runtime.arrays import Leaf


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FullPass(Judge):
    origin: Leaf

    def evaluate(self, model: Model, unknowns: Unknowns) -> Point:
        return Point(unknowns, loss_rise(model, model.rows, self.origin, unknowns.theta, 0.0))

    def weigh(self, key: Array, model: Model, old: Point, new: Point) -> tuple[Array, Info]:
        num_rows = model.rows.full_length(model.rows.y)
        return old.losses - new.losses, Info(rows_read=jnp.int32(num_rows), broken_bounds=jnp.int32(0))
