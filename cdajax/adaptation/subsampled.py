"""Tuning a Hamiltonian move on a sample of the rows, for models with groups and rare events.

Four chains run through two windows, with the program that will draw the samples. Each window finds an angle, and then
runs at it. Between them the frame is built again, at the standard deviations that the chains have found.
"""

import math
from dataclasses import replace

import jax
import numpy as np
from jax import Array

from cdajax.adaptation.levels import LevelAdaptationInfo
from cdajax.adaptation.pilot import PILOT_CHAINS, Pilot, run_pilot
from cdajax.adaptation.plan import Plan, Tuned, dispersed_starts
from cdajax.adaptation.tails import heavy_axes
from cdajax.calibration.envelope import Envelope, build_envelope
from cdajax.calibration.frame import Frame, build_frame, measure_curvature
from cdajax.kernels import cda
from cdajax.kernels.cda import Sweeps
from cdajax.kernels.chains import Sampler
from cdajax.kernels.judges.all_rows import Afresh
from cdajax.kernels.moves.hamiltonian import Hamiltonian
from cdajax.kernels.moves.lines import MOST_LINES_PER_STEP, Lines
from cdajax.kernels.moves.subsampled import Subsampled
from cdajax.models import Model, Position
from cdajax.models.approximation.variational import refit
from cdajax.random.streams import split_on_host

# The frame is built from dense matrices of this width.
_MOST_UNKNOWNS = 2500
_MOST_KEPT_SHARE = 1 / 3
_LEAST_STEPS = 100
_ROUNDS = 8
_FIRST_ANGLE, _LARGEST_ANGLE = 0.3, 0.8
_TURN = 2.0
_MOST_LEAPFROG_STEPS = 64
_TARGET_ACCEPTANCE = 0.85
# Below this share of moves that pass the correction, the envelope does not fit, and a tail could be hard to reach.
_LEAST_PASSED = 0.6
# The effective draws that a sweep of the levels' moves gives at its best.
_SWEEP_EFFICIENCY = 0.5


def _with(sampler: Sampler, envelope: Envelope, move: Hamiltonian) -> Sampler:
    moves = Sweeps((Subsampled(envelope, move),)), *sampler.parameters["moves"][1:]
    return replace(sampler, parameters=sampler.parameters | {"moves": moves})


def _trajectory(frame: Frame, longest: float) -> Hamiltonian:
    count = min(math.ceil(_TURN / longest), _MOST_LEAPFROG_STEPS)
    return Hamiltonian(frame, np.float64(min(longest, _TURN / count)), np.int32(count))


def _run_window(
    sampler: Sampler, envelope: Envelope, frame: Frame, key: Array, positions: Position, num_steps: int, history: list
) -> tuple[Hamiltonian, Pilot]:
    """Find an angle by stochastic approximation, then run a pilot with it. Add a row to `history` for each step."""
    angle = history[-1][2] if history else _FIRST_ANGLE
    frame, length = jax.device_put(frame), num_steps // (2 * _ROUNDS)
    lengths = [length] * _ROUNDS + [num_steps - _ROUNDS * length]
    for index, (own_key, steps) in enumerate(zip(split_on_host(key, len(lengths)), lengths, strict=True)):
        move = _trajectory(frame, angle)
        pilot = run_pilot(_with(sampler, envelope, move), own_key, positions, steps)
        history += [(pilot.stats["acceptance_rate"], pilot.stats["level_acceptance_rate"], angle)] * steps
        error = pilot.stats["leapfrog_acceptance_rate"] - _TARGET_ACCEPTANCE
        positions, angle = pilot.positions, min(angle * math.exp(3 * error / (index + 2) ** 0.7), _LARGEST_ANGLE)
    return move, pilot


def _beats_sweeps(model: Model, envelope: Envelope, move: Hamiltonian, lines: Lines | None, pilot: Pilot) -> bool:
    """Compare the work for an effective draw, in rows of a gradient, with what the levels' moves need at their best."""
    if pilot.stats["level_acceptance_rate"] < _LEAST_PASSED * pilot.stats["leapfrog_acceptance_rate"]:
        return False
    gradient = envelope.num_kept + (move.frame.links.size + move.frame.rotation.size) / 40
    for_lines = 0 if lines is None else min(lines.num_lines, MOST_LINES_PER_STEP) * len(model.rows.y)  # both need them
    work = (int(move.num_steps) + 1) * gradient + 4 * (pilot.stats["rows_read"] - for_lines)
    return work / pilot.efficiency() < 2 * len(model.rows.y) * (len(model.groups) + 3) / _SWEEP_EFFICIENCY


def tune(model: Model, key: Array, position: Position | None, num_steps: int) -> Tuned | None:
    """Tune with a first chain from `position`, or return None where the levels' own moves suit the model better."""
    fit, width, num_rows = model.approximation, len(model.names), len(model.rows.y)
    if fit.sample is None or len(fit.modes.weights) > 1 or sum(term.count for term in model.terms) > _MOST_UNKNOWNS:
        return None
    curvature = measure_curvature(model, fit)
    envelope = build_envelope(model, fit, curvature)
    if envelope is None or envelope.num_kept > _MOST_KEPT_SHARE * num_rows:
        return None

    start_key, first_key, second_key = split_on_host(key, 3)
    frame, starts = build_frame(model, fit, curvature), dispersed_starts(model, start_key, PILOT_CHAINS)
    if position is not None:
        starts = jax.tree.map(lambda all_chains, first: np.concatenate([first[None], all_chains[1:]]), starts, position)
    lines = heavy_axes(model, fit.theta, fit.scale)
    parameters = {"judge": Afresh(), "moves": (None, lines)}
    # On a CPU, chains under `vmap` would share no rows, and spill the cache.
    sampler = Sampler(cda.as_top_level_api, model, parameters, vectorize=jax.default_backend() != "cpu")
    sampler, envelope = jax.device_put((sampler, envelope))

    total, history = max(num_steps, _LEAST_STEPS), []  # type: ignore[var-annotated]
    _, pilot = _run_window(sampler, envelope, frame, first_key, starts, total // 2, history)
    thetas, log_sds = np.split(pilot.thetas.reshape(-1, pilot.thetas.shape[2]), [len(fit.theta)], axis=1)
    # A frame for a σ near zero would know nothing of how its term shields the others.
    fit = refit(model, fit, thetas.mean(axis=0), 0.5 * np.log(np.exp(2 * log_sds).mean(axis=0)), fit.sample)
    frame = build_frame(model, fit, measure_curvature(model, fit))
    found = np.clip(pilot.thetas[..., width:].std(axis=(0, 1)), frame.hyper_scale / 2, 3 * frame.hyper_scale)
    frame = frame._replace(hyper_scale=found)
    move, pilot = _run_window(sampler, envelope, frame, second_key, pilot.positions, total - total // 2, history)

    if not _beats_sweeps(model, envelope, move, lines, pilot):
        return None
    reason = f"events are rare, so a step moves all effects together on {envelope.num_kept:,} of {num_rows:,} rows"
    notes = {"sampler_reason": reason, "num_leapfrog_steps": int(move.num_steps), "num_sweeps": 1}
    info = LevelAdaptationInfo(*np.array(history)[total - num_steps :].T)
    first = jax.tree.map(lambda leaf: leaf[0], pilot.positions)
    return Tuned(Plan("cda", _with(sampler, envelope, move), None, num_steps // 4, notes=notes), first, fit, info)
