"""A kernel's parts on a model that they were not tuned on.

Most only shape proposals, and serve any model of their shape. Those that an accept relies on do not, and are refused.
Under `jit` the models' stamps are traced and nothing can be raised, so a refusal is a position of NaN.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import Array

from cdajax.calibration.reference import Reference
from cdajax.kernels import cda
from cdajax.kernels.base import Flag, Info, Judge, require
from cdajax.kernels.cda import CDAState, Moves, Sweeps, each_part
from cdajax.kernels.following import follow, recentred
from cdajax.kernels.judges.all_rows import OnePass
from cdajax.kernels.moves.rescue import Rescue
from cdajax.models import Model, Stamp
from cdajax.runtime.arrays import is_traced


def _agree(first: Any, second: Any) -> Flag:
    """Compare two checksums: now if they are known, and otherwise when the program runs."""
    return (first == second).all() if is_traced(first, second) else bool(np.array_equal(first, second))


def _both(first: Flag, second: Flag) -> Flag:
    return False if first is False or second is False else first & second


def _compare(own: Stamp, tuned: Stamp) -> Stamp:
    """Return a flag for each checksum. That of a part which was `given` is never traced: in doubt, it differs."""
    was, now = tuned.shape, own.shape
    require(bool(was.groups) == bool(now.groups), "group terms" if was.groups else "no group terms")
    require(was.unknowns == now.unknowns, f"{was.unknowns} unknowns where this has {now.unknowns}")
    require(was.groups == now.groups, "other numbers of levels")
    is_alike, given = was.rows in (now.rows, now.merged_rows), was.given | now.given
    rows, groups = (is_alike and _agree(*pair) for pair in zip(own[:2], tuned[:2], strict=True))
    priors = _agree(own.priors, tuned.priors)
    offsets = "offsets" not in given or (
        "offsets" in was.given & now.given and _agree(own.offsets, tuned.offsets) is True
    )
    return Stamp(rows, groups, priors is True if "priors" in given else priors, now, offsets)


def _is_valid(model: Model) -> Array:
    given = model.stamp.shape.given
    leaves = jax.tree.leaves(
        [model.prior if "priors" in given else (), model.rows.offset if "offsets" in given else ()]
    )
    return jnp.array([jnp.isfinite(leaf).all() for leaf in leaves]).all()


def _unless_invalid(model: Model, old: CDAState, new: CDAState, info: Info) -> tuple[CDAState, Info]:
    is_valid = _is_valid(model)
    if model.groups or "offsets" in model.stamp.shape.given:  # otherwise every move has a ratio of NaN, and rejects
        info = jax.tree.map(lambda value: jnp.where(is_valid, value, jnp.zeros_like(value)), info)
        new = jax.tree.map(partial(jnp.where, is_valid), new, old)
    return new, info._replace(is_invalid=~is_valid)


def _for_another_model(
    model: Model, judge: Judge, moves: Moves, reference: Reference | None, same: Stamp
) -> tuple[Judge, Moves]:
    is_same_table, moves = _both(same.rows, same.groups), each_part(moves, "suited_to", model, same)
    if reference is not None and (same.priors is False or not same.offsets):
        return follow(model, judge, moves, reference, same, _opposite(is_same_table))
    judge = judge if same.offsets or model.groups else OnePass(judge.origin)
    is_own = _both(_both(is_same_table, same.priors), same.offsets)
    return judge, (Rescue(Sweeps(tuple(Sweeps(moves).fallbacks())), _opposite(is_own)), *moves)


def _opposite(flag: Flag) -> Flag:
    return not flag if isinstance(flag, bool) else ~flag


def _build(model: Model, judge: Judge, moves: Moves, reference: Reference | None, same: Stamp) -> tuple[Any, Flag]:
    """Return the algorithm, and whether it gives this model's posterior."""
    if all(flag is True for flag in (same.rows, same.groups, same.priors, same.offsets)):
        return cda.as_top_level_api(model, judge, moves), True
    judge, moves = _for_another_model(model, judge, moves, reference, same)
    return cda.as_top_level_api(model, judge, moves), judge.check(model, same) & Sweeps(moves).check(model, same)


def _shifted(algorithm: SamplingAlgorithm, shift: Array) -> SamplingAlgorithm:
    """Return the algorithm for a `beta` that is lower by `shift`. It trusts nothing of a state but its position."""

    def step(rng_key: Array, old: Any) -> tuple[Any, Any]:
        start = old.position["beta"] + shift
        new, info = algorithm.step(rng_key, algorithm.init(old.position | {"beta": start}))
        beta = jnp.where(new.position["beta"] == start, old.position["beta"], new.position["beta"] - shift)  # type: ignore
        return new._replace(position=new.position | {"beta": beta}), info  # type: ignore

    return SamplingAlgorithm(algorithm.init, step)


def guarded_algorithm(
    model: Model, judge: Judge, moves: Moves, stamp: Stamp, reference: Reference | None
) -> SamplingAlgorithm:
    """Return the kernel, for parts that were tuned on the model with this `stamp`."""
    same = _compare(model.stamp, stamp)
    if reference is not None and model.groups and not same.offsets:
        moved, shift = recentred(model, reference, same.rows)
        algorithm, is_usable = _build(moved, judge, moves, reference, same._replace(priors=False))
        algorithm = _shifted(algorithm, shift)
    else:
        algorithm, is_usable = _build(model, judge, moves, reference, same)

    def spoil(leaf: Array) -> Array:
        return leaf if is_usable is True else jnp.where(is_usable, leaf, jnp.nan)

    def step(rng_key: Array, old: Any) -> tuple[Any, Any]:
        if old.change is None:  # from `cda.init` without parameters
            state, info = step(rng_key, algorithm.init(old.position))
            return old._replace(position=state.position), info
        state, info = algorithm.step(rng_key, old)
        if model.stamp.shape.given:
            state, info = _unless_invalid(model, old, state, info)  # type: ignore[arg-type]
        position = jax.tree.map(spoil, state.position)
        return state._replace(position=position), info._replace(acceptance_rate=spoil(info.acceptance_rate))

    return SamplingAlgorithm(algorithm.init, step)
