"""The accept that keeps each row's linear predictor and loss, so that each level of a group can accept on its own."""

from dataclasses import dataclass

import jax
from jax import Array

from cdajax.kernels.base import Info, Judge, Point
from cdajax.models.approximation.normal import Unknowns
from cdajax.models.model import Model


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowByRow(Judge):
    origin = 0.0

    def evaluate(self, model: Model, unknowns: Unknowns) -> Point:
        eta = model.predictor(unknowns)
        return Point(unknowns, model.losses(eta, unknowns.theta), eta)

    def weigh(self, key: Array, model: Model, old: Point, new: Point) -> tuple[Array, Info]:
        return (old.losses - new.losses).sum() + (model.shared_loss(old.change) - model.shared_loss(new.change)), Info()
