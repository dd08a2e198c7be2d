"""A kernel's parts under another prior or offset, as from `Model.given`.

The tuned moves are refitted from the `Reference` alone, without reading a row, and never from where the chain is. A
`Rescue` is made at every step if the new posterior is far away, or the chain is far from it, and otherwise hardly ever.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from cdajax.calibration.expansion import Expansion
from cdajax.calibration.reference import Conditional, Reference
from cdajax.kernels.base import Flag, Info, Judge, Move, Point, only_if
from cdajax.kernels.cda import Moves, Sweeps, each_part
from cdajax.kernels.judges.all_rows import OnePass
from cdajax.kernels.moves.lines import along_axes
from cdajax.kernels.moves.rescue import Rescue
from cdajax.kernels.moves.trajectory import Trajectory
from cdajax.models import Model, Stamp
from cdajax.runtime.arrays import Leaf, gather
from cdajax.runtime.linear_algebra import solve
from cdajax.runtime.platforms import Fixed
from cdajax.runtime.products import short_sum, times

Distance = Callable[[Array], Array]  # from θ to a square, which is χ² where the posterior is normal

# A chain is lost, and a posterior is far, where a normal's tail has a log probability below minus these.
_LOST, _FAR = 12.0, 3.0
# A rescue can read all rows, so its usual chance falls with their number.
_MOST_CHANCE, _RESCUED_ROWS = 1e-4, 1.0
# An envelope holds up to this change in an offset, and bears this share of the risk going beyond it.
_MOST_OFFSET_CHANGE, _MOST_EXCESS = 1.0, 1e-4
_MOST_GUIDING_ERROR = 0.25  # at which 0.7 of the trajectories are accepted
# Beyond this error, the offsets may have moved a dispersion to where its posterior is far narrower.
_MOST_DISPERSION_ERROR = 4.0
_TURN, _STEP_SIZE, _SHORT_SHARE = 1.6, 0.55, 0.15


def _squared_radius(width: int, tail: float) -> float:
    """Return Laurent and Massart's bound on a χ² quantile."""
    return width + 2 * math.sqrt(width * tail) + 2 * tail


@dataclass(frozen=True)
class _Axes(Move):
    """Lines along the axes of the `conditional`, which are not worked out until they are needed."""

    reference: Reference
    conditional: Conditional

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        center, scale, *_ = self.reference
        center = center + scale @ jnp.nan_to_num(self.conditional.mean)
        scale = self.reference.squeeze(self.conditional) @ scale
        return along_axes(center, scale, solve(scale, jnp.eye(len(scale), dtype=scale.dtype)))(key, model, judge, point)


@dataclass(frozen=True)
class _If(Move):
    flag: Array
    move: Move

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        return only_if(self.flag, lambda model: self.move(key, model, judge, point), model, point)


def _trajectories(
    model: Model, moves: Moves, reference: Reference, squeeze: Array | None
) -> tuple[Moves, Distance, Flag]:
    """Return a trajectory on the guiding rows, or on all if those would mislead it, with the steps of any tuned one.

    With it come the slope as a distance, and whether a rescue is needed anyway.
    """
    center, guide = reference.center, Expansion(reference.center, 0 * reference.center[0])
    count = math.ceil(_TURN / _STEP_SIZE * len(center) ** 0.25)
    untuned = Trajectory(guide, reference.scale, _TURN / count, Fixed(count))
    on_all = replace(next((move for move in moves if isinstance(move, Trajectory)), untuned), guide=guide)
    on_all = on_all if squeeze is None else on_all.under_prior(model, squeeze)
    wary = replace(on_all, short_share=_SHORT_SHARE)
    trajectories: Moves = (wary,)
    error: Leaf = 0.0
    if reference.guiding is not None:
        guide, error = reference.guide(model)
        is_close = error < _MOST_GUIDING_ERROR
        trajectories = _If(~is_close, wary), _If(is_close, replace(on_all, guide=guide))

    def distance(theta: Array) -> Array:
        slope = jax.grad(lambda theta: model.prior.logdensity(theta) - guide.loss(model, theta - center))(theta)
        return short_sum(times(on_all.scale.T, slope) ** 2) / (1 + error / len(center))

    return trajectories, distance, model.family.dispersion is not None and error > _MOST_DISPERSION_ERROR


def _distance(reference: Reference, conditional: Conditional, theta: Array) -> Array:
    """Return the larger of θ's distances from the tuned posterior and from the new one."""
    whitened = times(reference.whitening, theta - reference.center)
    off = whitened - conditional.mean
    return jnp.maximum(short_sum(whitened**2), short_sum(off * times(conditional.precision, off)))


def _offset_change(model: Model, reference: Reference) -> Array:
    old, new = (0.0 if offset is None else offset for offset in (reference.offset, model.rows.offset))
    if jnp.shape(old) not in [(), jnp.shape(new)]:
        old = 0.0 if model.merged_into is None or jnp.ndim(new) == 0 else gather(old, model.merged_into)
    return jnp.asarray(new - old)


def recentred(model: Model, reference: Reference, is_same_table: Flag) -> tuple[Model, Array]:
    """Move the mean change in the offset to the intercept. Return that model, and by how much its `beta` is higher.

    What is tuned for group effects expects the intercept where it was.
    """
    mean = _offset_change(model, reference).mean() * (jnp.any(reference.intercept != 0) & is_same_table)
    offset = (jnp.zeros(len(model.rows.y), mean.dtype) if model.rows.offset is None else model.rows.offset) - mean
    prior = model.prior._replace(shift=model.prior.shift - times(model.prior.matrix, mean * reference.intercept))
    moved = replace(model, rows=model.rows._replace(offset=offset), prior=prior)
    vars(moved)["stamp"] = model.stamp
    return moved, model.to_beta(mean * reference.intercept[: model.width])


@jax.default_matmul_precision("highest")
def follow(
    model: Model, judge: Judge, moves: Moves, reference: Reference, same: Stamp, is_needed: Flag
) -> tuple[Judge, Moves]:
    """Return the parts for a model that is known to differ in its prior or its offset."""
    center, conditional, squeeze = reference.center, reference.under(model.prior), None
    if same.priors is False:
        squeeze = reference.squeeze(conditional)
        is_needed |= ~(conditional.mean @ conditional.mean < _squared_radius(len(center), _FAR))
    if same.offsets or model.groups:
        moves = moves if squeeze is None else each_part(moves, "under_prior", model, squeeze)
        distance: Distance = partial(_distance, reference, conditional)
    else:
        trajectories, distance, is_far = _trajectories(model, moves, reference, squeeze)
        is_needed |= is_far
        judge, moves = (
            OnePass(judge.origin + jnp.zeros_like(center)),
            (*trajectories, *(move for move in moves if move and move.suits_any_offset)),
        )
    if model.groups and not same.offsets:
        excess = jnp.expm1(jnp.maximum(jnp.abs(_offset_change(model, reference)) - _MOST_OFFSET_CHANGE, 0))
        is_needed |= excess.mean() > _MOST_EXCESS

    def chance(theta: Array) -> Array:
        usual = min(_MOST_CHANCE, _RESCUED_ROWS / len(model.rows.y)) if same.offsets else _MOST_CHANCE
        return jnp.where(distance(theta) < _squared_radius(len(center), _LOST), usual, jnp.ones((), theta.dtype))

    lines = _Axes(reference, conditional)
    own = [move for move in Sweeps(moves).fallbacks() if not move.suits_any_offset]  # whose lines these replace
    return judge, (Rescue(Sweeps((lines, *own)), is_needed, chance), *moves)
