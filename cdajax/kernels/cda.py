"""The kernel: a judge, and the moves that a step makes in turn."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array

from cdajax.kernels.base import Flag, Info, Judge, Move, Part, Point, repeat
from cdajax.kernels.steps import as_algorithm
from cdajax.models import Approximation, Model, Position, Stamp
from cdajax.random.streams import branch, fast_key
from cdajax.runtime.arrays import Leaf
from cdajax.runtime.platforms import by_platform, fixed, may_meet_accelerator
from cdajax.runtime.products import times

Moves: TypeAlias = tuple[Move | None, ...]


class CDAState(NamedTuple):
    """The `position`, and the rest of its `Point`: θ less the judge's origin, and what the judge keeps there."""

    position: Position
    change: Array
    losses: Array
    eta: Array | None


def each_part(tree: Any, method: str, *arguments: Any) -> Any:
    """Replace each judge and move in a pytree by what its `method` returns."""

    def is_part(node: Any) -> bool:
        return isinstance(node, Part)

    return jax.tree.map(
        lambda node: getattr(node, method)(*arguments) if is_part(node) else node, tree, is_leaf=is_part
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sweeps(Move):
    """`moves` in turn, `num_sweeps` times over. None stands for one sweep, and spares the loop and its copies."""

    moves: Moves
    num_sweeps: Leaf = None

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        def sweep(key: Array, point: Point) -> tuple[Point, Info]:
            info, moves = Info(), list(filter(None, self.moves))
            for place, move in enumerate(moves, -sum(move.is_prelude for move in moves)):
                point, later = move(branch(key, place % len(moves)), model, judge, point)
                info = info.then(later)
            return point, info

        def keep_last(old: Info, new: Info) -> Info:
            return old._replace(acceptance_rate=None, is_accepted=None).then(new)

        if self.num_sweeps is None:
            return sweep(key, point)
        return repeat(self.num_sweeps, lambda number, point: sweep(branch(key, number), point), point, keep_last)

    def check(self, model: Model, same: Stamp) -> Flag:
        return reduce(operator.and_, (move.check(model, same) for move in self.moves if move), True)  # type: ignore

    def _each(self, method: str, *arguments: Any) -> "Sweeps":
        return replace(self, moves=each_part(self.moves, method, *arguments))

    def settled(self) -> "Sweeps":
        return replace(self._each("settled"), num_sweeps=fixed(self.num_sweeps))

    def prepared(self, model: Model) -> "Sweeps":
        return self._each("prepared", model)

    def referred_to(self, model: Model, fit: Approximation) -> "Sweeps":
        return self._each("referred_to", model, fit)

    def under_prior(self, model: Model, squeeze: Array) -> "Sweeps":
        return self._each("under_prior", model, squeeze)

    def suited_to(self, model: Model, same: Stamp) -> "Sweeps":
        return self._each("suited_to", model, same)

    def long_arrays(self) -> list[Array]:
        return [array for move in self.moves if move for array in move.long_arrays()]

    def fallbacks(self) -> list[Move]:
        return [fallback for move in self.moves if move for fallback in move.fallbacks()]


def to_point(model: Model, state: CDAState) -> Point:
    return Point(model.flatten(state.position)._replace(theta=state.change), state.losses, state.eta)


def as_arrays(position: Position, model: Model) -> Position:
    return {name: jnp.asarray(value, jnp.result_type(model.to_user)) for name, value in position.items()}


@jax.default_matmul_precision("highest")
def init(position: Position, model: Model, judge: Judge) -> CDAState:
    position = as_arrays(position, model)
    unknowns = model.flatten(position)
    point = judge.evaluate(model, unknowns._replace(theta=unknowns.theta - judge.origin))
    return CDAState(position, point.change, point.losses, point.eta)


@jax.default_matmul_precision("highest")
def _step(model: Model, judge: Judge, moves: Moves, rng_key: Array, state: CDAState) -> tuple[CDAState, Info]:
    start = to_point(model, state)
    point, info = Sweeps(moves)(fast_key(rng_key), model, judge, start)
    position = model.unflatten(point.unknowns._replace(theta=judge.origin + point.change))
    # Coefficients that did not move stay as they were given, and are not rounded on their way back.
    has_moved = times(jnp.abs(model.to_user), jnp.abs(point.change - state.change)[: model.width]) != 0
    if model.shrunk is not None:  # a move that changes shrunk coefficients changes their local scales
        has_moved = has_moved.any() | (point.unknowns.shapes != start.unknowns.shapes).any()
    position["beta"] = jnp.where(has_moved, position["beta"], state.position["beta"])
    return CDAState(position, point.change, point.losses, point.eta), info


def build_kernel() -> Callable[..., tuple[CDAState, Info]]:
    def kernel(rng_key: Array, state: CDAState, model: Model, judge: Judge, moves: Moves) -> tuple[CDAState, Info]:
        return by_platform(partial(_step, model, judge, moves), rng_key, state)

    return kernel


def as_top_level_api(model: Model, judge: Judge, moves: Moves) -> SamplingAlgorithm:
    """Bind the kernel to a model and to parts that were tuned on it."""
    moves = each_part(moves, "prepared", model) if may_meet_accelerator() else moves
    return as_algorithm(partial(init, judge=judge), build_kernel(), model, judge, moves)
