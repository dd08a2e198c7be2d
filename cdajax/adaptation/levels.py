"""Tuning the moves of group effects.

One chain runs through three windows. After the first, the approximation is fitted again at the standard deviations that
the chain has found. The transport move's curvature is averaged over each window, and its angle is tuned throughout.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from cdajax.adaptation.journal import resumable_loop
from cdajax.adaptation.plan import Plan, Tuned
from cdajax.adaptation.tails import heavy_axes
from cdajax.calibration.levels import LevelCalibration, calibrate_levels
from cdajax.kernels import cda
from cdajax.kernels.cda import CDAState, Moves, Sweeps
from cdajax.kernels.chains import Sampler
from cdajax.kernels.judges.all_rows import RowByRow
from cdajax.kernels.moves.levels import LevelUpdates
from cdajax.kernels.moves.shifts import Shifts
from cdajax.kernels.moves.transport import Density, Transport, pack
from cdajax.models import Model, Position
from cdajax.models.approximation.variational import refit
from cdajax.runtime.arrays import Leaf

# Past a quarter turn, draws are anticorrelated given the scores, which offsets the correlation that the scores bring.
_TURN = 2.1
# For when that was not enough, and acceptance is to spare.
_WIDE_TURN = 2.5
_TARGET_ACCEPTANCE = 0.75
_MOST_LEAPFROG_STEPS = 12
_MOST_SWEEPS = 8
_HESSIAN_WORK = 4_000_000
_OVERDISPERSION = 1.5
# A small model gets more sweeps. They cost less than compiling does, and cover the long tail of a log σ, which a short
# warm-up may not have visited.
FEW_ROWS, SMALL_MODEL_SWEEPS = 1000, 4


class LevelAdaptationInfo(NamedTuple):
    """For each step of the warm-up, the kernel's two acceptance rates and the largest angle allowed.

    Where several chains tune together, a rate is their mean over a few steps.
    """

    acceptance_rate: np.ndarray
    level_acceptance_rate: np.ndarray
    angle: np.ndarray


def level_moves(calibration: LevelCalibration, scale: Leaf, angle: Leaf, num_steps: Leaf) -> Moves:
    """Return one sweep: calibrated proposals level by level, then the moves of the other unknowns."""
    surrogates, followers, links, twins = calibration
    return LevelUpdates(surrogates), Shifts(links, twins), Transport(followers, links, scale, angle, num_steps)


_init = jax.jit(cda.init)


@jax.jit
def _step(key: Array, number: int, state: CDAState, model: Model, moves: Moves) -> tuple:
    state, info = cda.as_top_level_api(model, RowByRow(), moves).step(jax.random.fold_in(key, number), state)
    return state, info, pack(cda.to_point(model, state).unknowns)


@jax.jit
def _curvature(model: Model, calibration: LevelCalibration, scale: Array, state: CDAState) -> Array:
    """Return the transport's Hessian at `state` in the frame of `scale`, one column at a time to spare memory."""
    density, point = Density(model, calibration.followers, calibration.links), cda.to_point(model, state)
    at = density.through(point)
    column = lambda v: jax.jvp(lambda phi: density.gradient(*at(phi)), (pack(point.unknowns),), (v,))[1]  # noqa: E731
    return -lax.map(column, scale.T) @ scale


def _rescale(scale: np.ndarray, curvatures: list[np.ndarray]) -> np.ndarray:
    """Whiten the mean curvature. Single ones can be indefinite, so no direction may grow by more than half."""
    finite = [curvature for curvature in curvatures if np.isfinite(curvature).all()]
    if not finite:
        return scale
    mean = np.mean(finite, axis=0, dtype=float)
    values, vectors = np.linalg.eigh((mean + mean.T) / 2)
    return scale @ (vectors / np.sqrt(np.maximum(values, 1.5**-2))) @ vectors.T


def _trajectory(longest: float) -> tuple[float, int]:
    """Cut the turn into steps of at most `longest`, giving up a little of it rather than pay for another step."""
    count = min(math.ceil(_TURN / longest - 0.4), _MOST_LEAPFROG_STEPS)
    return min(longest, _TURN / count), count


def _slowest(trace: np.ndarray, lag: int) -> float:
    """Return the largest autocorrelation among the columns, less what the largest of many noisy estimates gains."""
    if len(trace) < 20:
        return 0.0
    centred = trace - trace.mean(axis=0)
    lagged = (centred[lag:] * centred[:-lag]).sum(axis=0) / np.maximum((centred**2).sum(axis=0), np.finfo(float).tiny)
    return lagged.max() - math.sqrt(math.log(trace.shape[1]) / len(trace))


def _num_sweeps(trace: np.ndarray, num_rows: int) -> int:
    """Return how many sweeps bring the slowest coordinate's autocorrelation down to about a half."""
    # Lag 2 is blind to the over-relaxation.
    needed = 2 * math.log(0.5) / math.log(np.clip(_slowest(trace, lag=2), 0.01, 0.99))
    return int(np.clip(round(needed), 1, _MOST_SWEEPS)) * (SMALL_MODEL_SWEEPS if num_rows < FEW_ROWS else 1)


class _Window(NamedTuple):
    """A window so far: the state, and for each step the next log angle, its `LevelAdaptationInfo` and its φ."""

    state: Any
    log_angles: list[float]
    history: list[tuple[float, float, float]]
    visited: list[np.ndarray]
    curvatures: list[np.ndarray]


def _run_window(
    model: Model, key: Array, tuning: tuple[Any, Any], state: Any, log_angle: float, steps: range, num_curvatures: int
) -> _Window:
    measured = np.linspace(steps[-1], steps[len(steps) // 4], num_curvatures).astype(int)

    def one_step(index: int, so_far: Any) -> _Window:
        state, log_angles, history, visited, curvatures = so_far
        angle = log_angles[-1] if log_angles else log_angle
        trajectory = _trajectory(math.exp(angle))
        state, info, phi = _step(key, steps[index], CDAState(*state), model, level_moves(*tuning, *trajectory))
        rate = float(info.acceptance_rate)
        angle += (rate - _TARGET_ACCEPTANCE) / (index + 4) ** 0.6
        if steps[index] in measured:
            curvatures = [*curvatures, np.asarray(_curvature(model, *tuning, state))]
        return _Window(
            state,
            [*log_angles, min(max(angle, math.log(1e-3)), math.log(_TURN) + 0.2)],
            [*history, (rate, float(info.level_acceptance_rate), trajectory[0])],
            [*visited, np.asarray(phi, float)],
            curvatures,
        )

    state, *records = resumable_loop("levels", len(steps), one_step, _Window(state, [], [], [], []))
    return _Window(CDAState(*state), *records)


def tune(model: Model, key: Array, position: Position | None, num_steps: int) -> Tuned:
    """Tune on one chain, from `position`. Chains that start afresh then discard a quarter of `num_steps`."""
    fit, on_device = model.approximation, jax.device_put(model.bare())
    if fit.sample is not None:  # a level's surrogate needs all its rows
        fit = refit(model, fit, fit.theta, fit.log_sds)
    calibration, scale = jax.device_put(calibrate_levels(model, fit)), fit.joint_scale()
    state = _init(position or model.initial_position(), on_device, RowByRow())
    num_curvatures = int(np.clip(_HESSIAN_WORK / (len(state.eta) * len(scale)), 2, 40))
    trace, log_angles, history = np.zeros((0, len(scale))), [math.log(_TURN / 2)], []

    ends = [0, num_steps // 4, num_steps // 2, num_steps]
    for window, steps in enumerate(map(range, ends, ends[1:])):
        if not steps:
            continue
        state, log_angles, infos, visited, curvatures = _run_window(
            on_device, key, (calibration, scale), state, log_angles[-1], steps, num_curvatures if window < 2 else 0
        )
        history += infos
        trace, scale = np.array(visited), _rescale(scale, curvatures)
        if window == 0:
            thetas, log_sds = np.split(trace[len(trace) // 2 :], [len(fit.theta)], axis=1)
            # Followers fitted at a σ near zero would know nothing of how the term shields its parents.
            log_sds = 0.5 * np.log(np.exp(2 * log_sds).mean(axis=0))
            fit = refit(model, fit, thetas.mean(axis=0), log_sds)
            calibration = jax.device_put(calibrate_levels(model, fit))

    angle, num_leaps = _trajectory(math.exp(np.mean(log_angles[len(log_angles) // 4 :])))
    info, is_small = LevelAdaptationInfo(*np.reshape(history, (-1, 3)).T), len(state.eta) < FEW_ROWS
    if angle == _TURN and _slowest(trace, lag=1) > 0.15 and info.acceptance_rate[ends[2] :].mean() > 0.9:
        angle = _WIDE_TURN
    notes = {"num_leapfrog_steps": num_leaps, "num_sweeps": _num_sweeps(trace, len(state.eta))}
    # A loop that is known to run once is compiled away, and with it some copies of every row.
    leaps, sweeps = (count if is_small or count > 1 else None for count in notes.values())
    moves = Sweeps(level_moves(calibration, scale, angle, leaps), sweeps), heavy_axes(model, fit.theta, fit.scale)
    # On a CPU, `vmap` shares the passes over the design, and spills the cache.
    vectorize = jax.default_backend() != "cpu" or model.width >= 32 or is_small
    sampler = Sampler(cda.as_top_level_api, on_device, {"judge": RowByRow(), "moves": moves}, vectorize=vectorize)
    return Tuned(Plan("cda", sampler, None, num_steps // 4, notes=notes), state.position, fit, info)
