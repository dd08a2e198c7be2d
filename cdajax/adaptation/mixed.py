"""Warm-up for the default kernel on mixed models.

One chain runs through three windows. After the first, the approximation is fitted again at the standard deviations that
the chain has found. The transport move's curvature is averaged over each window, and its angle is tuned throughout.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.base import AdaptationResults
from jax import Array, lax

from cdajax.adaptation.journal import resumable_loop
from cdajax.adaptation.plan import Plan
from cdajax.adaptation.tails import heavy_axes
from cdajax.calibration.mixed import Calibration, calibrate_mixed
from cdajax.kernels.chains import Sampler
from cdajax.kernels.mixed import cda
from cdajax.kernels.mixed.transport import Transport, pack
from cdajax.models.mixed import Mixed
from cdajax.models.mixed_approximation import Approximation, refit
from cdajax.models.regression import Position
from cdajax.random.streams import split_on_host

# Past a quarter turn, draws are anticorrelated given the scores, which offsets the correlation that the scores bring.
_TURN = 2.1
# For when that was not enough, and acceptance is to spare.
_WIDE_TURN = 2.5
_TARGET_ACCEPTANCE = 0.75
_MOST_LEAPFROG_STEPS = 12
_MOST_SWEEPS = 8
_HESSIAN_WORK = 4_000_000
_OVERDISPERSION = 1.5
_FEW_ROWS = 1000


class MixedAdaptationInfo(NamedTuple):
    """For each step of the warm-up, the kernel's two acceptance rates and the largest angle allowed."""

    acceptance_rate: np.ndarray
    level_acceptance_rate: np.ndarray
    angle: np.ndarray


_init = jax.jit(cda.init)


@jax.jit
def _step(key: Array, number: int, state: cda.MixedState, model: Mixed, parameters: dict[str, Any]) -> tuple:
    state, info = cda.as_top_level_api(model, **parameters).step(jax.random.fold_in(key, number), state)
    return state, info, pack(cda.to_point(model, state).unknowns)


@jax.jit
def _curvature(model: Mixed, calibration: Calibration, state: cda.MixedState, scale: Array) -> Array:
    """Return the transport's Hessian at `state` in the frame of `scale`, one column at a time to spare memory."""
    density, point = Transport(model, calibration), cda.to_point(model, state)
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


def _trajectory(longest: float) -> dict[str, Any]:
    """Cut the turn into steps of at most `longest`, giving up a little of it rather than pay for another step."""
    count = min(math.ceil(_TURN / longest - 0.4), _MOST_LEAPFROG_STEPS)
    return {"angle": min(longest, _TURN / count), "num_leapfrog_steps": count}


def _slowest(trace: np.ndarray, lag: int) -> float:
    """Return the largest autocorrelation among the columns, less what the largest of many noisy estimates gains."""
    if len(trace) < 20:
        return 0.0
    centred = trace - trace.mean(axis=0)
    lagged = (centred[lag:] * centred[:-lag]).sum(axis=0) / np.maximum((centred**2).sum(axis=0), np.finfo(float).tiny)
    return lagged.max() - math.sqrt(math.log(trace.shape[1]) / len(trace))


def _num_sweeps(trace: np.ndarray, num_rows: int) -> int:
    """Return how many sweeps bring the slowest coordinate's autocorrelation down to about a half.

    A small model gets four times as many. They cost less than compiling does, and cover the long tail of a log σ, which
    a short warm-up may not have visited.
    """
    # Lag 2 is blind to the over-relaxation.
    needed = 2 * math.log(0.5) / math.log(np.clip(_slowest(trace, lag=2), 0.01, 0.99))
    return int(np.clip(round(needed), 1, _MOST_SWEEPS)) * (4 if num_rows < _FEW_ROWS else 1)


def run(model: Mixed, key: Array, position: Position, num_steps: int = 200) -> tuple[AdaptationResults, Any]:
    """Warm up one chain from `position`. Return its state and the parameters of `cda.as_top_level_api`."""
    results, info, _ = _warm_up(model, key, position, num_steps)
    return results, info


class _Window(NamedTuple):
    """A window so far: the state, and for each step the next log angle, its `MixedAdaptationInfo` and its φ."""

    state: Any
    log_angles: list[float]
    history: list[tuple[float, float, float]]
    visited: list[np.ndarray]
    curvatures: list[np.ndarray]


def _run_window(
    model: Mixed, key: Array, tuning: dict[str, Any], state: Any, log_angle: float, steps: range, num_curvatures: int
) -> _Window:
    measured = np.linspace(steps[-1], steps[len(steps) // 4], num_curvatures).astype(int)

    def one_step(index: int, so_far: Any) -> _Window:
        state, log_angles, history, visited, curvatures = so_far
        angle = log_angles[-1] if log_angles else log_angle
        parameters = tuning | {"num_sweeps": 1} | _trajectory(math.exp(angle))
        state, info, phi = _step(key, steps[index], cda.MixedState(*state), model, parameters)
        rate = float(info.acceptance_rate)
        angle += (rate - _TARGET_ACCEPTANCE) / (index + 4) ** 0.6
        if steps[index] in measured:
            curvatures = [*curvatures, np.asarray(_curvature(model, tuning["calibration"], state, tuning["scale"]))]
        return _Window(
            state,
            [*log_angles, min(max(angle, math.log(1e-3)), math.log(_TURN) + 0.2)],
            [*history, (rate, float(info.level_acceptance_rate), parameters["angle"])],
            [*visited, np.asarray(phi, float)],
            curvatures,
        )

    state, *records = resumable_loop("mixed", len(steps), one_step, _Window(state, [], [], [], []))
    return _Window(cda.MixedState(*state), *records)


def _warm_up(
    model: Mixed, key: Array, position: Position, num_steps: int
) -> tuple[AdaptationResults, MixedAdaptationInfo, Approximation]:
    fit, on_device = model.approximation, jax.device_put(model)
    calibration, scale = jax.device_put(calibrate_mixed(model, fit)), fit.joint_scale()
    state = _init(position, on_device)
    num_curvatures = int(np.clip(_HESSIAN_WORK / (len(state.eta) * len(scale)), 2, 40))
    trace, log_angles, history = np.zeros((0, len(scale))), [math.log(_TURN / 2)], []

    ends = [0, num_steps // 4, num_steps // 2, num_steps]
    for window, steps in enumerate(map(range, ends, ends[1:])):
        if not steps:
            continue
        tuning = {"calibration": calibration, "scale": scale}
        state, log_angles, infos, visited, curvatures = _run_window(
            on_device, key, tuning, state, log_angles[-1], steps, num_curvatures if window < 2 else 0
        )
        history += infos
        trace, scale = np.array(visited), _rescale(scale, curvatures)
        if window == 0:
            thetas, log_sds = np.split(trace[len(trace) // 2 :], [len(fit.theta)], axis=1)
            # Followers fitted at a σ near zero would know nothing of how the term shields its parents.
            log_sds = 0.5 * np.log(np.exp(2 * log_sds).mean(axis=0))
            fit = refit(model.fixed, model.terms, fit, thetas.mean(axis=0), log_sds)
            calibration = jax.device_put(calibrate_mixed(model, fit))

    parameters = {
        "calibration": calibration,
        "scale": jnp.asarray(scale),
        "num_sweeps": _num_sweeps(trace, len(state.eta)),
    }
    parameters |= _trajectory(math.exp(np.mean(log_angles[len(log_angles) // 4 :])))
    if (axes := heavy_axes(model.fixed, fit.theta, fit.scale)) is not None:
        parameters["axes"] = jax.device_put(axes)
    info = MixedAdaptationInfo(*np.reshape(history, (-1, 3)).T)
    if parameters["angle"] == _TURN and _slowest(trace, lag=1) > 0.15 and info.acceptance_rate[ends[2] :].mean() > 0.9:
        parameters["angle"] = _WIDE_TURN
    return AdaptationResults(state, parameters), info, fit


def dispersed_starts(model: Mixed, fit: Approximation, key: Array, chains: int) -> Position:
    """Scatter starting points about `fit`, so that R-hat can tell if the chains have met."""
    seed = np.asarray(jax.random.key_data(key)).tolist()
    starts = [model.scattered(fit, np.random.default_rng([*seed, chain]), _OVERDISPERSION) for chain in range(chains)]
    return _unflatten_all(model, jax.tree.map(lambda *leaves: np.stack(leaves), *starts))


_unflatten_all = jax.jit(jax.vmap(Mixed.unflatten, (None, 0)))


def should_vectorize(model: Mixed) -> bool:
    """Say whether chains should run under `vmap`. On a CPU that shares the passes over the design, and spills cache."""
    num_rows, width = model.fixed.rows.design.shape
    return jax.default_backend() != "cpu" or width >= 32 or num_rows < _FEW_ROWS


def plan_mixed(model: Mixed, key: Array, chains: int, warmup: int | None = None) -> Plan:
    """Tune on one chain for `warmup` steps; then every chain starts afresh, and discards a quarter as many."""
    warmup = 200 if warmup is None else warmup
    tuning_key, start_key = split_on_host(key)
    (_, parameters), _, fit = _warm_up(model, tuning_key, model.initial_position(), warmup)
    notes = {name: parameters[name] for name in ("num_leapfrog_steps", "num_sweeps")}
    # A loop that is known to run once is compiled away, and with it some copies of every row.
    is_large = len(model.fixed.rows.y) >= _FEW_ROWS
    settings = tuple((name, parameters.pop(name)) for name, count in notes.items() if is_large and count == 1)
    sampler = Sampler(cda.as_top_level_api, jax.device_put(model), parameters, settings, should_vectorize(model))
    return Plan("cda", sampler, dispersed_starts(model, fit, start_key, chains), warmup // 4, notes=notes)
