"""Tuning the moves of coefficients: calibrate at the mode, and add the moves that tails, walls and modes call for."""

import math
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cdajax.adaptation.pilot import PILOT_CHAINS, Pilot, first_chains, run_pilot
from cdajax.adaptation.plan import Plan, Tuned, dispersed_starts
from cdajax.adaptation.survey import Survey, build_guide, surrogate_sizes, survey_at_mode, survey_rows
from cdajax.adaptation.tails import Tails, probe_tails, suspect_directions
from cdajax.adaptation.thinning import build_thinning
from cdajax.calibration.matched import DEFAULT_LATENT, Calibration, LatentName, Size, calibrate_once
from cdajax.kernels import cda
from cdajax.kernels.base import Judge
from cdajax.kernels.chains import Sampler
from cdajax.kernels.judges.all_rows import FullPass
from cdajax.kernels.moves.gibbs import Gibbs
from cdajax.kernels.moves.jumps import Jumps, plan_jumps
from cdajax.kernels.moves.lines import MOST_LINES_PER_STEP, Lines
from cdajax.kernels.moves.trajectory import SurrogateGuide, Trajectory
from cdajax.models import Model, Position
from cdajax.options import POSITIVE, SWITCH, Option, from_one
from cdajax.random.streams import split_on_host
from cdajax.runtime.threads import together

_LEAST_PILOT = 50
_EASY_EFFICIENCY = 0.25
# A trajectory that is the only move takes shorter steps, since each rejection then repeats a draw.
_TARGET_LEAPFROG_ACCEPTANCE, _TARGET_ALONE = 0.85, 0.96
_TRAJECTORY_LENGTH = 1.6
_MOST_LEAPFROG_STEPS = 256
_REFITS = 2
LOOSE_DISPERSION = 0.5  # the posterior sd of its log
_STEP_SIZE_ROUNDS = 12
# Up to these sizes, a pilot with all of a run's chains costs less than compiling the kernel for a second width.
_MOST_SHARED_CHAINS, _MOST_SHARED_COLUMNS = 128, 32
# From this many coefficients, a Gibbs sweep on the surrogate's rows costs far more than a trajectory on them.
_LEAST_STEERED_COLUMNS = 64
_STEERED_STEP_SIZE, _STEERED_STEPS = 0.56, 3


class Options(NamedTuple):
    """The choices that warm-up makes, where None leaves one to it. `cdajax.calibration_adaptation` documents them."""

    latent: LatentName = DEFAULT_LATENT
    size: Size = None
    num_sweeps: Annotated[int, Option(from_one)] = 1
    trajectory: Annotated[bool | None, SWITCH] = None
    radius: Annotated[float | None, POSITIVE] = None


class CoefficientMoves(NamedTuple):
    gibbs: Gibbs
    trajectory: Trajectory | None = None
    lines: Lines | None = None
    jumps: Jumps | None = None


def _with(sampler: Sampler, judge: Judge | None = None, **moves: Any) -> Sampler:
    old = sampler.parameters
    return replace(sampler, parameters={"judge": judge or old["judge"], "moves": old["moves"]._replace(**moves)})


def _choose_judge(model: Model, survey: Survey) -> Judge:
    return build_thinning(model, survey) or FullPass(survey.center)


def _refit_normal(survey: Survey, pilot: Pilot) -> tuple[np.ndarray, np.ndarray]:
    """Move the survey's normal to the pilot's mean and covariance, as far as the pilot's noise allows."""
    whitened = np.linalg.solve(survey.scale, (pilot.thetas.reshape(-1, len(survey.center)) - survey.center).T).T
    count, width = len(whitened) * min(pilot.efficiency(), 0.5) + PILOT_CHAINS, whitened.shape[1]
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(whitened.T)))
    # Noise alone spreads the eigenvalues over about (1 ± √(width/count))². Keep only what lies beyond that.
    logs, noise = np.log(np.clip(values, 1e-2, None)), 2 * np.log1p(np.sqrt(width / count))
    logs = np.where(logs > noise, logs - noise**2 / np.maximum(logs, noise), np.minimum(logs + 3 * noise, 0))
    return survey.center + survey.scale @ whitened.mean(0), survey.scale @ (vectors * np.exp(logs / 2))


def _tune_trajectory(
    sampler: Sampler, host: Model, survey: Survey, key: Array, positions: Position, step_size: float, num_steps: int
) -> tuple[Sampler, Pilot]:
    """Find a step size by stochastic approximation, then run a pilot with it."""
    guide, (*round_keys, last_key) = (
        jax.device_put(build_guide(host, survey)),
        split_on_host(key, _STEP_SIZE_ROUNDS + 1),
    )

    def steered(step_size: float) -> Sampler:
        leaps = min(math.ceil(_TRAJECTORY_LENGTH / step_size), _MOST_LEAPFROG_STEPS)
        even = np.float64(min(step_size, _TRAJECTORY_LENGTH / leaps))  # past a quarter turn, the tails mix slowly
        return _with(sampler, trajectory=Trajectory(guide, survey.scale, even, np.int32(leaps)))

    target = _TARGET_LEAPFROG_ACCEPTANCE if sampler.parameters["moves"].gibbs.num_sweeps else _TARGET_ALONE
    for index, round_key in enumerate(round_keys):
        trial = run_pilot(steered(step_size), round_key, positions, max(num_steps // 20, 5))
        error = trial.stats["leapfrog_acceptance_rate"] - target
        positions, step_size = trial.positions, min(step_size * math.exp(4 * error / (index + 2) ** 0.7), 1.0)
    return steered(step_size), run_pilot(steered(step_size), last_key, positions, num_steps)


def _calibrate(model: Model, survey: Survey, options: Options) -> tuple[Calibration, Tails]:
    """Return the first surrogate that reaches every tail, or else the smallest of those that miss the fewest."""
    tried, directions = [], suspect_directions(model, survey)
    for size in surrogate_sizes(model, survey) if options.size is None else [options.size]:
        calibration = calibrate_once(model, survey.center, survey.whole, survey.leverages, options.latent, size)
        tails = probe_tails(model, calibration, directions)
        tried.append((calibration, tails))
        # More rows do nothing for a heavy tail, or for a dispersion's.
        if not (tails.is_missed & ~tails.is_heavy).any() or (size and model.family.dispersion is not None):
            return tried[-1]
    return min(tried, key=lambda pair: (pair[1].is_missed & ~pair[1].is_heavy).sum())


def _tune_within_mode(
    model: Model, key: Array, num_steps: int, options: Options, position: Position | None, chains: int
) -> tuple[Sampler, Pilot]:
    """Each stage of warm-up runs four chains for `num_steps` steps."""
    start_key, pilot_key, *tuning_keys = split_on_host(key, 3 + _REFITS)
    host, (center, scale, *_) = jax.device_get(model), model.approximation
    survey = survey_at_mode(model, options.radius)
    judge, (calibration, tails) = together(
        partial(_choose_judge, host, survey), partial(_calibrate, host, survey, options)
    )
    del survey  # four arrays of length n, which only a hard posterior needs again
    gibbs = Gibbs(jax.device_put(calibration), options.num_sweeps)
    moves = CoefficientMoves(gibbs, lines=tails.lines(calibration, tails.is_missed | tails.is_heavy))
    sampler = Sampler(cda.as_top_level_api, jax.device_put(model.bare()), {"judge": judge, "moves": moves})
    is_shared = chains <= _MOST_SHARED_CHAINS and model.width <= _MOST_SHARED_COLUMNS
    width = max(chains, PILOT_CHAINS) if is_shared else PILOT_CHAINS
    starts = dispersed_starts(model, start_key, width, most_modes=1, first=position)

    # The surrogate is Gaussian in a dispersion, whose true tails are heavier, and a pilot is too short to show that.
    is_hard = model.family.dispersion is not None or (tails.is_missed & ~tails.is_heavy).sum() > MOST_LINES_PER_STEP
    is_hard = is_hard if options.trajectory is None else options.trajectory
    may_rest = options == Options() and not isinstance(judge, FullPass)
    if not is_hard:
        if may_rest and moves.lines is None and len(center) >= _LEAST_STEERED_COLUMNS and len(calibration.shape):
            steps = np.float64(_STEERED_STEP_SIZE), np.int32(_STEERED_STEPS)
            trajectory = Trajectory(SurrogateGuide(gibbs.calibration), gibbs.calibration.scale, *steps)
            sampler = _with(sampler, gibbs=replace(gibbs, num_sweeps=0), trajectory=trajectory)
        pilot = run_pilot(sampler, pilot_key, starts, num_steps)
        if options.trajectory is False or pilot.efficiency() >= _EASY_EFFICIENCY:
            return sampler, pilot
        starts = pilot.positions

    # A trajectory follows the true slope into any tail, but is too slow to cross a heavy one. On a small table a loose
    # dispersion makes a funnel, in which every tail is far longer than it is at the mode.
    is_loose = np.linalg.norm(scale[model.width :]) > LOOSE_DISPERSION
    lines = tails.lines(calibration, tails.is_heavy | (is_loose and isinstance(judge, FullPass)))
    # Where only a dispersion calls for the trajectory, a Gibbs move would add less than its accept costs.
    is_enough = may_rest and model.family.dispersion is not None and not is_loose and lines is None
    gibbs = replace(gibbs, num_sweeps=0 if is_enough else gibbs.num_sweeps, reports_rate=True)
    sampler = _with(sampler, gibbs=gibbs, lines=lines)
    survey, starts = survey_at_mode(model, options.radius), first_chains(starts)
    sampler, pilot = _tune_trajectory(sampler, host, survey, tuning_keys[0], starts, len(center) ** -0.25, num_steps)
    for tuning_key in tuning_keys[1:]:
        survey = survey_rows(host, *_refit_normal(survey, pilot), options.radius)
        sampler = _with(sampler, _choose_judge(host, survey))
        step_size = float(sampler.parameters["moves"].trajectory.step_size)
        sampler, pilot = _tune_trajectory(sampler, host, survey, tuning_key, pilot.positions, step_size, num_steps)
    return sampler, pilot


def tune(model: Model, key: Array, position: Position | None, num_steps: int, chains: int, options: Options) -> Tuned:
    """Tune on chains that stay in the heaviest mode, the first from `position`. Every chain discards `num_steps`."""
    sampler, pilot = _tune_within_mode(model, key, max(num_steps, _LEAST_PILOT), options, position, chains)
    plan = Plan("cda", _with(sampler, jumps=plan_jumps(model.approximation.modes)), None, burn_in=num_steps)
    return Tuned(plan, jax.tree.map(lambda leaf: leaf[0], pilot.positions), model.approximation, pilot.stats, pilot)
