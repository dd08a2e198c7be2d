"""Slow but sure moves, for a chain that the tuned ones may never move.

Their chance may depend on where the chain is. That is exact, since whether to make them is an auxiliary variable, and
given it their accepts weigh the chance too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from cdajax.kernels.base import Flag, Info, Judge, Move, Point, only_if
from cdajax.models import Model, Unknowns
from cdajax.random.noise import open_uniform
from cdajax.random.streams import branch
from cdajax.runtime.arrays import Leaf


@dataclass(frozen=True)
class _Tilted(Judge):
    judge: Judge
    chance: Callable[[Array], Array]

    @property
    def origin(self) -> Leaf:  # type: ignore[override]
        return self.judge.origin

    def evaluate(self, model: Model, unknowns: Unknowns) -> Point:
        return self.judge.evaluate(model, unknowns)

    def weigh(self, key: Array, model: Model, old: Point, new: Point) -> tuple[Array, Info]:
        log_ratio, info = self.judge.weigh(key, model, old, new)
        return log_ratio + log_tilt(*(self.chance(self.origin + point.change) for point in (old, new))), info


def log_tilt(old_chance: Array, new_chance: Array) -> Array:
    return jnp.log(new_chance / old_chance)


@dataclass(frozen=True)
class Rescue(Move):
    """Make `move` if it `is_needed`, and otherwise with the `chance` that θ has, if any.

    `move` must change θ only through the judge. It reads the likelihood afresh, as the state may be another model's.
    """

    move: Move
    is_needed: Flag
    chance: Callable[[Array], Array] | None = None
    is_prelude = True

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        is_due, own_chance = self.is_needed, self.chance
        if own_chance is not None:
            is_due |= open_uniform(branch(key, 0), (), point.change.dtype) < own_chance(judge.origin + point.change)
            judge = _Tilted(judge, lambda theta: jnp.where(self.is_needed, 1, own_chance(theta)))

        def rescue(model: Model) -> tuple[Point, Info]:
            return self.move(branch(key, 1), model, judge, judge.evaluate(model, point.unknowns))

        return only_if(is_due, rescue, model, point)
