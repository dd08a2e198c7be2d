"""A kernel's parameters on a model that they were not tuned on.

Most parameters only shape proposals, and serve any model of their shape. Those that the accept relies on do not, and
are refused. Under `jit` the models' stamps are traced and nothing can be raised, so a refusal is a position of NaN.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import Array, lax

from cdajax.calibration.matched import Calibration
from cdajax.errors import InputError
from cdajax.kernels import cda
from cdajax.kernels.jumps import Jumps
from cdajax.kernels.lines import Lines
from cdajax.kernels.mixed import cda as mixed
from cdajax.kernels.thinning import Thinning
from cdajax.kernels.trajectory import Trajectory
from cdajax.models.mixed import Mixed
from cdajax.models.regression import Regression

Flag = bool | Array

# Another posterior may be much narrower than the one that the lines were scaled for.
_SHORTEST_STRIDE = 1e-3


def _refuse(difference: str) -> InputError:
    return InputError(
        f"These parameters were tuned on a model with {difference}, and would not give this model's posterior. "
        "Warm up again, with cdajax.calibration_adaptation(model)."
    )


def _agree(first: Any, second: Any) -> Flag:
    """Compare two stamps: now if they are known, and otherwise when the program runs."""
    if isinstance(first, jax.core.Tracer) or isinstance(second, jax.core.Tracer):
        return (first == second).all()
    return bool(np.array_equal(first, second))


def _parts(stamp: Any) -> Any:
    return stamp if isinstance(stamp, jax.core.Tracer) else np.asarray(stamp)


def _guarded(algorithm: SamplingAlgorithm, is_usable: Flag, is_same: Flag, refresh: Any) -> SamplingAlgorithm:
    """Unless `is_same`, begin each step with ``refresh(key, state)``: the state may be another model's."""
    if is_usable is True and is_same is True:
        return algorithm

    def spoil(leaf: Array) -> Array:
        return jnp.where(is_usable, leaf, jnp.nan) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    def step(rng_key: Array, state: Any) -> tuple[Any, Any]:
        state = lax.cond(is_same, lambda _, state: state, refresh, rng_key, state)
        state, info = algorithm.step(rng_key, state)
        position = jax.tree.map(spoil, state.position)
        return state._replace(position=position), info._replace(acceptance_rate=spoil(info.acceptance_rate))

    return SamplingAlgorithm(algorithm.init, step)


def _with_axes(lines: Lines | None, is_own: Flag, width: int, dtype: Any) -> Lines:
    """Add a line along each axis. They keep a chain moving where the surrogate is far from another posterior."""
    own = Lines(jnp.zeros((0, width), dtype), 0, 1.0) if lines is None else lines
    directions = jnp.vstack([own.directions, jnp.eye(width, dtype=dtype)])
    shortest = jnp.where(is_own, own.shortest, _SHORTEST_STRIDE).astype(dtype)
    return Lines(directions, jnp.where(is_own, own.num_lines, len(directions)).astype(jnp.int32), shortest)


def regression_algorithm(
    model: Regression,
    calibration: Calibration,
    thinning: Thinning | None = None,
    trajectory: Trajectory | None = None,
    num_sweeps: int = 1,
    *,
    lines: Lines | None = None,
    jumps: Jumps | None = None,
) -> SamplingAlgorithm:
    """Return the kernel. The prior is always the model's, but the thinned accept's tables stand in for their rows."""
    width = model.prior.matrix.shape[1]
    if len(calibration.center) != width:
        raise _refuse(f"{len(calibration.center)} unknowns where this has {width}")
    if thinning is not None and len(thinning.ticket_counts) != len(model.rows.y):
        raise _refuse("other rows")
    rows = _parts(model.stamp)[0]
    is_usable = thinning is None or _agree(rows, thinning.stamp)
    if is_usable is False:
        raise _refuse("other outcomes, offsets, columns or weights, or another family")

    is_own = _agree(model.stamp, calibration.stamp)
    if is_own is not True:
        lines = _with_axes(lines, is_own, width, calibration.center.dtype)
    algorithm = cda.as_top_level_api(model, calibration, thinning, trajectory, num_sweeps, lines=lines, jumps=jumps)
    is_same = thinning is not None or _agree(rows, _parts(calibration.stamp)[0])
    return _guarded(algorithm, is_usable, is_same, lambda _, state: cda.refresh(state, model, calibration, thinning))


def _twins_hold(model: Mixed, calibration: Any) -> Array:
    """Say whether the columns can still undo a shift of all of a term's effects."""
    design, holds = jnp.asarray(model.fixed.rows.design), jnp.array(True)
    for term, part in zip(model.terms, calibration, strict=True):
        if part.twin is not None:
            twin, covariate = part.twin[: design.shape[1]], 1.0 if term.covariate is None else term.covariate
            error = jnp.abs(jnp.matmul(design, twin, precision="highest") - covariate).max()
            rounding = max(100 * jnp.finfo(design.dtype).eps, 1e-10) * (jnp.abs(design) @ jnp.abs(twin)).max()
            holds &= error <= rounding
    return holds


def mixed_algorithm(model: Mixed, **parameters: Any) -> SamplingAlgorithm:
    """Return the kernel. It reads every row, but relies on which row is in which level, and on some of the columns."""
    calibration, width = parameters["calibration"], model.fixed.prior.matrix.shape[1] + len(model.terms)
    shapes = [(len(part.surrogate.shares), len(part.surrogate.shape)) for part in calibration]
    if len(parameters["scale"]) != width or shapes != [(len(model.fixed.rows.y), term.count) for term in model.terms]:
        raise _refuse("other numbers of rows, coefficients or levels")
    of_fixed, of_terms = _parts(calibration[0].stamp)
    is_usable = _agree(_parts(model.stamp)[0], of_terms[0])
    if is_usable is False:
        raise _refuse("other groups")

    is_same = _agree(model.fixed.stamp, of_fixed) & _agree(model.stamp, of_terms)
    if is_same is not True:
        holds = lax.cond(is_same, lambda: jnp.array(True), lambda: _twins_hold(model, calibration))
        if not isinstance(holds, jax.core.Tracer) and not holds:
            raise _refuse("other columns")
        is_usable &= holds
    algorithm = mixed.as_top_level_api(model, **parameters)
    return _guarded(algorithm, is_usable, is_same, partial(mixed.wander, model=model))


def guarded_algorithm(model: Any, *args: Any, **parameters: Any) -> SamplingAlgorithm:
    if not isinstance(model, Mixed):
        if "angle" in parameters:
            raise _refuse("group terms")
        return regression_algorithm(model, *args, **parameters)
    if any(isinstance(value, Calibration) for value in (*args, parameters.get("calibration"))):
        raise _refuse("no group terms")
    return mixed_algorithm(model, *args, **parameters)
