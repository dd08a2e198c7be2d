"""The accepts that read every row."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from cdajax.kernels.base import Info, Judge, Point
from cdajax.models import Model, Rows, Unknowns, sum_over_rows
from cdajax.models.differences import loss_change, loss_rise
from cdajax.runtime.arrays import Leaf


def _read_all(model: Model) -> Info:
    return Info(rows_read=jnp.int32(model.rows.full_length(model.rows.y)), broken_bounds=jnp.int32(0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FullPass(Judge):
    """It adds up the loss a block at a time, and keeps only the total."""

    origin: Leaf

    def evaluate(self, model: Model, unknowns: Unknowns) -> Point:
        return Point(unknowns, loss_rise(model, model.rows, self.origin, unknowns.theta, 0.0))

    def weigh(self, key: Array, model: Model, old: Point, new: Point) -> tuple[Array, Info]:
        return old.losses - new.losses, _read_all(model)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OnePass(Judge):
    """It keeps nothing, and reads each row once for both points of an accept.

    In place of a loss it leaves the largest number, so that a judge which is wrongly handed its point moves on at once.
    """

    origin: Leaf

    def evaluate(self, model: Model, unknowns: Unknowns) -> Point:
        return Point(unknowns, jnp.full((), jnp.finfo(unknowns.theta.dtype).max))

    def weigh(self, key: Array, model: Model, old: Point, new: Point) -> tuple[Array, Info]:
        return -loss_change(model, self.origin, old.change, new.change), _read_all(model)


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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Afresh(Judge):
    """It keeps nothing, and reads the rows at both points of an accept. Moves that read few rows then cost no pass."""

    origin = 0.0

    def evaluate(self, model: Model, unknowns: Unknowns) -> Point:
        return Point(unknowns, jnp.zeros((), unknowns.theta.dtype))

    def weigh(self, key: Array, model: Model, old: Point, new: Point) -> tuple[Array, Info]:
        def fall(rows: Rows) -> Array:
            block = replace(model, rows=rows)
            before, after = (RowByRow().evaluate(block, point.unknowns).losses for point in (old, new))
            return (before - after).sum()

        shared = model.shared_loss(old.change) - model.shared_loss(new.change)
        return sum_over_rows(fall, model.rows) + shared, _read_all(model)
