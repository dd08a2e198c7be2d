"""Tuning a Hamiltonian move in a frame, on a sample of the rows or on all of them.

Four chains run through two windows, with the program that will draw the samples. Each window finds an angle, and then
runs at it. Between them the frame is built again, where the chains have been.
"""

import math
from dataclasses import replace

import jax
import numpy as np
from jax import Array

from cdajax.adaptation.levels import FEW_ROWS, SMALL_MODEL_SWEEPS, LevelAdaptationInfo
from cdajax.adaptation.pilot import PILOT_CHAINS, Pilot, run_pilot
from cdajax.adaptation.plan import Plan, Tuned, dispersed_starts
from cdajax.adaptation.tails import heavy_axes
from cdajax.calibration.block_frame import BlockFrame, build_block_frame
from cdajax.calibration.curvature import Curvature, measure_curvature
from cdajax.calibration.envelope import Envelope
from cdajax.calibration.frame import Frame, build_frame
from cdajax.families.base import Derivatives
from cdajax.kernels import cda
from cdajax.kernels.cda import Sweeps
from cdajax.kernels.chains import Sampler
from cdajax.kernels.judges.all_rows import Afresh, FullPass
from cdajax.kernels.moves.hamiltonian import Hamiltonian
from cdajax.kernels.moves.subsampled import Subsampled
from cdajax.kernels.moves.swaps import find_swaps
from cdajax.models import Approximation, Model, Position, Rows
from cdajax.models.approximation.variational import refit
from cdajax.models.host_passes import map_on_host
from cdajax.models.likelihood import row_terms
from cdajax.random.streams import split_on_host

MOST_LEAPFROG_STEPS = 64
_LEAST_STEPS = 100
_ROUNDS = 8
_FIRST_ANGLE, _LARGEST_ANGLE = 0.3, 0.8
_TURN = 2.0
# Where a frame of blocks fits badly, a longer turn gets further. Each serves below so many effective draws a step.
# Three quarters of a circle gives a fresh draw of a normal again.
_LONGER_TURNS = {0.1: 4.7, 0.45: 3.5, math.inf: 2.2}
# Drawing the rows costs more than a trajectory on them, so shorter leaps that are rejected less often are a gain.
_CAUTION = 0.7
_TARGET_ACCEPTANCE = 0.85
_AVERAGED_DRAWS, _AVERAGED_ROWS = 64, 2**24


def _with(sampler: Sampler, envelope: Envelope | None, move: Hamiltonian) -> Sampler:
    sweeps, lines = sampler.parameters["moves"]
    sweeps = replace(sweeps, moves=(Subsampled(envelope, move) if envelope else move,))
    return replace(sampler, parameters=sampler.parameters | {"moves": (sweeps, lines)})


def _trajectory(frame: Frame | BlockFrame, longest: float, turn: float) -> Hamiltonian:
    count = min(math.ceil(turn / longest), MOST_LEAPFROG_STEPS)
    return Hamiltonian(frame, np.float64(min(longest, turn / count)), np.int32(count))


def _run_window(
    sampler: Sampler,
    envelope: Envelope | None,
    frame: Frame | BlockFrame,
    key: Array,
    positions: Position,
    num_steps: int,
    history: list,
) -> tuple[Hamiltonian, Pilot]:
    """Find an angle by stochastic approximation, then run a pilot with it. Add a row to `history` for each step."""
    angle = history[-1][2] if history else _FIRST_ANGLE
    frame, length = jax.device_put(frame), num_steps // (2 * _ROUNDS)
    lengths = [length] * _ROUNDS + [num_steps - _ROUNDS * length]
    for index, (own_key, steps) in enumerate(zip(split_on_host(key, len(lengths)), lengths, strict=True)):
        move = _trajectory(frame, angle, _TURN)
        pilot = run_pilot(_with(sampler, envelope, move), own_key, positions, steps)
        history += [(pilot.stats["acceptance_rate"], pilot.stats["level_acceptance_rate"], angle)] * steps
        error = pilot.stats["leapfrog_acceptance_rate"] - _TARGET_ACCEPTANCE
        positions, angle = pilot.positions, min(angle * math.exp(3 * error / (index + 2) ** 0.7), _LARGEST_ANGLE)
    return move, pilot


def with_curvatures(model: Model, thetas: np.ndarray) -> Approximation:
    """Return the approximation of a model without groups, with its rows' derivatives averaged over `thetas`."""
    model, fit = jax.device_get(model), model.approximation

    def of_block(rows: Rows) -> np.ndarray:
        return np.mean([row_terms(model.family, rows, theta).derivatives for theta in thetas], axis=0)

    return fit._replace(
        derivatives=Derivatives(*map_on_host(of_block, model.rows, into=np.empty((4, len(model.rows.y)))))
    )


def _refit(model: Model, fit: Approximation, draws: np.ndarray) -> Approximation:
    """Return the approximation for a frame that suits `draws` of θ and the hypers."""
    thetas, log_sds, shapes = np.split(draws, np.cumsum([len(fit.theta), len(fit.log_sds)]), axis=1)
    if not model.groups:
        count = np.clip(_AVERAGED_ROWS // len(model.rows.y), _AVERAGED_DRAWS // 4, _AVERAGED_DRAWS)
        averaged = with_curvatures(model, thetas[:: -(-len(thetas) // count)]).derivatives
        # Beside a wall, the mode's curvature makes steps too long, and a few draws' mean makes trajectories too short.
        curvature = np.sqrt(averaged.curvature * fit.derivatives.curvature)
        return fit._replace(derivatives=averaged._replace(curvature=curvature))
    # A frame for a σ near zero would know nothing of how its term shields the others.
    hypers = np.append(0.5 * np.log(np.exp(2 * log_sds).mean(axis=0)), shapes.mean(axis=0))
    return refit(model, fit, thetas.mean(axis=0), hypers, fit.sample)


def _frame(model: Model, fit: Approximation, curvature: Curvature | None = None) -> Frame | BlockFrame:
    if fit.blocks is not None:
        return build_block_frame(model, fit)
    return build_frame(model, fit, curvature or measure_curvature(model, fit))


def tune(
    model: Model,
    key: Array,
    position: Position | None,
    num_steps: int,
    fit: Approximation,
    curvature: Curvature | None,
    envelope: Envelope | None,
) -> Tuned:
    """Tune from `fit`, with a first chain from `position`, on the rows that `envelope` draws or else on all."""
    start_key, first_key, second_key = split_on_host(key, 3)
    frame, starts = _frame(model, fit, curvature), dispersed_starts(model, start_key, PILOT_CHAINS, first=position)
    judge, lines = (
        Afresh() if model.groups or envelope else FullPass(fit.theta),
        heavy_axes(model, fit.theta, fit.scale),
    )
    if swaps := find_swaps(model, fit):
        lines = Sweeps((lines, swaps))  # type: ignore[assignment]
    sweeps = Sweeps((), SMALL_MODEL_SWEEPS if len(model.rows.y) < FEW_ROWS else None)
    # On a CPU, chains under `vmap` would share no rows, and spill the cache.
    vectorize = jax.default_backend() != "cpu"
    sampler = Sampler(cda.as_top_level_api, model, {"judge": judge, "moves": (sweeps, lines)}, vectorize=vectorize)
    sampler, envelope = jax.device_put((sampler, envelope))

    total, history = max(num_steps, _LEAST_STEPS), []  # type: ignore[var-annotated]
    _, pilot = _run_window(sampler, envelope, frame, first_key, starts, total // 2, history)
    draws = pilot.thetas.reshape(-1, pilot.thetas.shape[2])
    fit = _refit(model, fit, draws)
    frame = _frame(model, fit).fitted_to(model, draws[:, model.width :])
    move, pilot = _run_window(sampler, envelope, frame, second_key, pilot.positions, total - total // 2, history)
    if model.structures:
        # Shrunk columns that overlap take turns to be large, more slowly than a pilot can see.
        efficiency = pilot.efficiency() if model.shrunk is None else 0.0
        turn = next(turn for most, turn in _LONGER_TURNS.items() if efficiency < most)
        is_cheap = envelope is not None and model.shrunk is None
        move = _trajectory(move.frame, float(move.angle) * (_CAUTION if is_cheap else 1), turn)

    notes = {"num_leapfrog_steps": int(move.num_steps), "num_sweeps": sweeps.num_sweeps or 1}
    info = LevelAdaptationInfo(*np.array(history)[total - num_steps :].T) if model.groups else pilot.stats
    plan = Plan("cda", _with(sampler, envelope, move), None, num_steps // 4, notes=notes)
    return Tuned(plan, jax.tree.map(lambda leaf: leaf[0], pilot.positions), fit, info, pilot)
