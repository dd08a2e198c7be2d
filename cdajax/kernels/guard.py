"""A kernel's parts on a model that they were not tuned on.

Most only shape proposals, and serve any model of their shape. Those that an accept relies on do not, and are refused.
Under `jit` the models' stamps are traced and nothing can be raised, so a refusal is a position of NaN.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import Array

from cdajax.kernels import cda
from cdajax.kernels.base import Flag, Info, Judge, Move, Point, repeat, require
from cdajax.kernels.cda import Moves, Sweeps
from cdajax.models import Model, Stamp


@dataclass(frozen=True)
class _Rescue(Move):
    """Unless the model `is_own`, read the likelihood afresh, as the state may be another model's, and make `moves`."""

    is_own: Flag
    moves: Moves
    is_prelude = True

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        def rescue(_: Array, point: Point) -> tuple[Point, Info]:
            return Sweeps(self.moves)(key, model, judge, judge.evaluate(model, point.unknowns))

        return repeat(jnp.int32(~jnp.asarray(self.is_own)), rescue, point)


def _agree(first: Any, second: Any) -> Flag:
    """Compare two checksums: now if they are known, and otherwise when the program runs."""
    if isinstance(first, jax.core.Tracer) or isinstance(second, jax.core.Tracer):
        return (first == second).all()
    return bool(np.array_equal(first, second))


def _compare(own: Stamp, tuned: Stamp) -> Stamp:
    """Return a flag for each checksum."""
    was, now = tuned.shape, own.shape
    require(bool(was.groups) == bool(now.groups), "group terms" if was.groups else "no group terms")
    require(was.unknowns == now.unknowns, f"{was.unknowns} unknowns where this has {now.unknowns}")
    require(was.groups == now.groups, "other numbers of levels")
    rows, groups = (was.rows == now.rows and _agree(*pair) for pair in zip(own[:2], tuned[:2], strict=True))
    return Stamp(rows, groups, _agree(own.priors, tuned.priors), now)


def guarded_algorithm(model: Model, judge: Judge, moves: Moves, stamp: Stamp) -> SamplingAlgorithm:
    """Return the kernel, for parts that were tuned on the model with this `stamp`."""
    same = _compare(model.stamp, stamp)
    is_own = same.rows & same.groups & same.priors
    if is_own is True:
        return cda.as_top_level_api(model, judge, moves)
    moves = Sweeps(moves).suited_to(same).moves
    is_usable = judge.check(model, same) & Sweeps(moves).check(model, same)
    algorithm = cda.as_top_level_api(model, judge, (_Rescue(is_own, tuple(Sweeps(moves).fallbacks())), *moves))

    def spoil(leaf: Array) -> Array:
        return jnp.where(is_usable, leaf, jnp.nan)

    def step(rng_key: Array, state: Any) -> tuple[Any, Any]:
        state, info = algorithm.step(rng_key, state)
        position = jax.tree.map(spoil, state.position)
        return state._replace(position=position), info._replace(acceptance_rate=spoil(info.acceptance_rate))

    return SamplingAlgorithm(algorithm.init, step)
