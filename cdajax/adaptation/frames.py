"""Tuning a Hamiltonian move in a frame: on a sample of the rows if events are rare, or on all if terms are crossed.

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
from cdajax.calibration.curvature import LARGEST_HEAD, Curvature, measure_curvature
from cdajax.calibration.envelope import Envelope, build_envelope
from cdajax.calibration.frame import Frame, build_frame
from cdajax.families.base import Derivatives
from cdajax.kernels import cda
from cdajax.kernels.cda import Sweeps
from cdajax.kernels.chains import Sampler
from cdajax.kernels.judges.all_rows import Afresh, FullPass, RowByRow
from cdajax.kernels.moves.hamiltonian import Hamiltonian
from cdajax.kernels.moves.lines import MOST_LINES_PER_STEP, Lines
from cdajax.kernels.moves.subsampled import Subsampled
from cdajax.models import Approximation, Model, Position, Rows
from cdajax.models.approximation.elimination import find_parents
from cdajax.models.approximation.variational import derivatives_at, refit
from cdajax.random.streams import split_on_host

_MOST_KEPT_SHARE = 1 / 3
_LEAST_STEPS = 100
_ROUNDS = 8
_AVERAGED = 64
_FIRST_ANGLE, _LARGEST_ANGLE = 0.3, 0.8
_TURN = 2.0
_MOST_LEAPFROG_STEPS = 64
_TARGET_ACCEPTANCE = 0.85
# Below this share of moves that pass the correction, the envelope does not fit, and a tail could be hard to reach.
_LEAST_PASSED = 0.6
# The effective draws that a sweep of the levels' moves gives at its best.
_SWEEP_EFFICIENCY = 0.5


def _with(sampler: Sampler, envelope: Envelope | None, move: Hamiltonian) -> Sampler:
    moves = Sweeps((Subsampled(envelope, move) if envelope else move,)), *sampler.parameters["moves"][1:]
    return replace(sampler, parameters=sampler.parameters | {"moves": moves})


def _trajectory(frame: Frame, longest: float) -> Hamiltonian:
    count = min(math.ceil(_TURN / longest), _MOST_LEAPFROG_STEPS)
    return Hamiltonian(frame, np.float64(min(longest, _TURN / count)), np.int32(count))


def _run_window(
    sampler: Sampler,
    envelope: Envelope | None,
    frame: Frame,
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
        move = _trajectory(frame, angle)
        pilot = run_pilot(_with(sampler, envelope, move), own_key, positions, steps)
        history += [(pilot.stats["acceptance_rate"], pilot.stats.get("level_acceptance_rate"), angle)] * steps
        error = pilot.stats["leapfrog_acceptance_rate"] - _TARGET_ACCEPTANCE
        positions, angle = pilot.positions, min(angle * math.exp(3 * error / (index + 2) ** 0.7), _LARGEST_ANGLE)
    return move, pilot


def _beats_sweeps(model: Model, envelope: Envelope, move: Hamiltonian, lines: Lines | None, pilot: Pilot) -> bool:
    """Compare the work for an effective draw, in rows of a gradient, with what the levels' moves need at their best."""
    gradient = envelope.num_kept + (move.frame.links.size + move.frame.rotation.size) / 40
    for_lines = 0 if lines is None else min(lines.num_lines, MOST_LINES_PER_STEP) * len(model.rows.y)  # both need them
    work = (int(move.num_steps) + 1) * gradient + 4 * (pilot.stats["rows_read"] - for_lines)
    return work / pilot.efficiency() < 2 * len(model.rows.y) * (len(model.groups) + 3) / _SWEEP_EFFICIENCY


def _refit(model: Model, fit: Approximation, draws: np.ndarray) -> Approximation:
    """Return the approximation for a frame that suits `draws` of θ and log σ."""
    thetas, log_sds = np.split(draws, [len(fit.theta)], axis=1)
    if model.groups:  # a frame for a σ near zero would know nothing of how its term shields the others
        return refit(model, fit, thetas.mean(axis=0), 0.5 * np.log(np.exp(2 * log_sds).mean(axis=0)), fit.sample)
    rows, data, chosen = jax.device_get(model.rows), jax.device_put(model), thetas[:: -(-len(thetas) // _AVERAGED)]
    total = 0.0
    for theta in chosen:
        eta = rows.predictor(theta[: len(model.names)])
        total += np.array(derivatives_at(data, theta, eta, np.zeros_like(eta)))
    return fit._replace(derivatives=Derivatives(*np.divide(total, len(chosen))))


def _tune(
    model: Model,
    fit: Approximation,
    key: Array,
    position: Position | None,
    num_steps: int,
    curvature: Curvature,
    envelope: Envelope | None,
) -> Tuned | None:
    """Tune on the rows that `envelope` draws, or on all. Return None if the pilot speaks against that."""
    width, num_rows = len(model.names), len(model.rows.y)
    start_key, first_key, second_key = split_on_host(key, 3)
    frame, starts = build_frame(model, fit, curvature), dispersed_starts(model, start_key, PILOT_CHAINS)
    if position is not None:
        starts = jax.tree.map(lambda all_chains, first: np.concatenate([first[None], all_chains[1:]]), starts, position)
    lines = heavy_axes(model, fit.theta, fit.scale)
    judge = Afresh() if envelope else RowByRow() if model.groups else FullPass(fit.theta)
    parameters = {"judge": judge, "moves": (None, lines)}
    # On a CPU, chains under `vmap` would share no rows, and spill the cache.
    sampler = Sampler(cda.as_top_level_api, model, parameters, vectorize=jax.default_backend() != "cpu")
    sampler, envelope = jax.device_put((sampler, envelope))

    total, history = max(num_steps, _LEAST_STEPS), []  # type: ignore[var-annotated]
    _, pilot = _run_window(sampler, envelope, frame, first_key, starts, total // 2, history)
    fit = _refit(model, fit, pilot.thetas.reshape(-1, pilot.thetas.shape[2]))
    frame = build_frame(model, fit, measure_curvature(model, fit))
    found = frame.unscaled(pilot.thetas[..., width:]).std(axis=(0, 1))
    frame = frame._replace(hyper_scale=np.clip(found, frame.hyper_scale / 2, 3 * frame.hyper_scale))
    move, pilot = _run_window(sampler, envelope, frame, second_key, pilot.positions, total - total // 2, history)

    if envelope is None:
        is_good, reason = (
            move.num_steps < _MOST_LEAPFROG_STEPS,
            "terms are crossed, so a step moves all effects together",
        )
    else:
        is_good = pilot.stats["level_acceptance_rate"] >= _LEAST_PASSED * pilot.stats["leapfrog_acceptance_rate"]
        is_good = is_good and (_is_crossed(curvature.rows) or _beats_sweeps(model, envelope, move, lines, pilot))
        reason = f"events are rare, so a step moves all effects together on {envelope.num_kept:,} of {num_rows:,} rows"
    if not is_good:
        return None
    notes = {"sampler_reason": reason, "num_leapfrog_steps": int(move.num_steps), "num_sweeps": 1}
    info = LevelAdaptationInfo(*np.array(history)[total - num_steps :].T)
    first = jax.tree.map(lambda leaf: leaf[0], pilot.positions)
    return Tuned(Plan("cda", _with(sampler, envelope, move), None, num_steps // 4, notes=notes), first, fit, info)


def _is_crossed(rows: Rows) -> bool:
    return any(len(parents) < place for place, parents in enumerate(find_parents(rows.groups)))


def tune(model: Model, key: Array, position: Position | None, num_steps: int) -> Tuned | None:
    """Tune with a first chain from `position`, or return None where the levels' own moves suit the model better."""
    fit = model.approximation
    is_crossed = _is_crossed(jax.device_get(fit.sample or model.rows))
    if not (fit.sample or is_crossed) or len(fit.modes.weights) > 1 or len(model.names) > LARGEST_HEAD:
        return None
    curvature = measure_curvature(model, fit)
    envelope, tuned = fit.sample and build_envelope(model, fit, curvature), None
    if envelope and envelope.num_kept <= _MOST_KEPT_SHARE * len(model.rows.y):
        tuned = _tune(model, fit, key, position, num_steps, curvature, envelope)
    return tuned or (_tune(model, fit, key, position, num_steps, curvature, None) if is_crossed else None)


def tune_regression(model: Model, key: Array, position: Position | None, num_steps: int) -> Tuned | None:
    fit = _refit(model, model.approximation, model.approximation.theta[None])
    return _tune(model, fit, key, position, num_steps, measure_curvature(model, fit), None)
