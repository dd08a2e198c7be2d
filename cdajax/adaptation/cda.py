"""Warm-up for the default kernel: calibrate at the mode, and add the moves that tails, walls and modes call for."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from blackjax.adaptation.base import AdaptationResults
from jax import Array

from cdajax.adaptation.pilot import PILOT_CHAINS, Pilot, first_chains, run_pilot
from cdajax.adaptation.plan import Plan, dispersed_starts
from cdajax.adaptation.survey import Survey, build_guide, surrogate_sizes, survey_rows
from cdajax.adaptation.tails import Tails, probe_tails, suspect_directions
from cdajax.adaptation.thinning import build_thinning
from cdajax.calibration.latents import find_latent
from cdajax.calibration.matched import Calibration, calibrate_once
from cdajax.errors import InputError, check_count, check_names
from cdajax.kernels import cda
from cdajax.kernels.chains import Sampler, start_chains
from cdajax.kernels.jumps import plan_jumps
from cdajax.kernels.lines import MOST_LINES_PER_STEP
from cdajax.kernels.trajectory import Trajectory
from cdajax.models.regression import Position, Regression
from cdajax.random.streams import split_on_host

_DEFAULT_WARMUP = 200
_LEAST_PILOT = 50
_EASY_EFFICIENCY = 0.25
_TARGET_LEAPFROG_ACCEPTANCE = 0.85
_TRAJECTORY_LENGTH = 1.5
_MOST_LEAPFROG_STEPS = 256
_REFITS = 2
_LOOSE_DISPERSION = 0.5  # the posterior sd of its log
_STEP_SIZE_ROUNDS = 12
# Up to these sizes, a pilot with all of a run's chains costs less than compiling the kernel for a second width.
_MOST_SHARED_CHAINS, _MOST_SHARED_COLUMNS = 128, 32


class Options(NamedTuple):
    """The choices that warm-up makes, where None leaves one to it. `cdajax.calibration_adaptation` documents them."""

    latent: str = "inverse_gaussian"
    size: int | None = None
    num_sweeps: int = 1
    trajectory: bool | None = None
    radius: float | None = None


def check_options(given: Mapping[str, Any]) -> Options:
    check_names("CDA has no option", given, Options._fields)
    options = Options(**given)
    find_latent(options.latent)
    check_count("num_sweeps", options.num_sweeps, least=1)
    if options.size is not None:
        check_count("size", options.size, least=0)
    if options.trajectory not in (None, True, False):
        raise InputError(f"`trajectory` is {options.trajectory!r}, but it must be True, False or None.")
    if options.radius is not None and not (isinstance(options.radius, int | float) and 0 < options.radius < math.inf):
        raise InputError(f"`radius` is {options.radius!r}, but it must be a positive number.")
    return options


def _with(sampler: Sampler, **parameters: object) -> Sampler:
    return replace(sampler, parameters=sampler.parameters | parameters)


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
    sampler: Sampler, survey: Survey, key: Array, positions: Position, step_size: float, num_steps: int
) -> tuple[Sampler, Pilot]:
    """Find a step size by stochastic approximation, then run a pilot with it."""
    guide, (*round_keys, last_key) = build_guide(sampler.model, survey), split_on_host(key, _STEP_SIZE_ROUNDS + 1)

    def steered(step_size: float) -> Sampler:
        leaps = min(math.ceil(_TRAJECTORY_LENGTH / step_size), _MOST_LEAPFROG_STEPS)
        return _with(sampler, trajectory=Trajectory(guide, survey.scale, np.float64(step_size), np.int32(leaps)))

    for index, round_key in enumerate(round_keys):
        trial = run_pilot(steered(step_size), round_key, positions, max(num_steps // 20, 5))
        error = trial.stats["leapfrog_acceptance_rate"] - _TARGET_LEAPFROG_ACCEPTANCE
        positions, step_size = trial.positions, min(step_size * math.exp(4 * error / (index + 2) ** 0.7), 1.0)
    return steered(step_size), run_pilot(steered(step_size), last_key, positions, num_steps)


def _calibrate(
    model: Regression, data: Regression, sizes: list[int], directions: np.ndarray, latent: str
) -> tuple[Calibration, Tails]:
    """Return the first surrogate that reaches every tail, or else the smallest of those that miss the fewest."""
    tried = []
    for size in sizes:
        calibration = calibrate_once(data, model.initial_position(), latent, size)
        tails = probe_tails(data, calibration, directions)
        tried.append((calibration, tails))
        # More rows do nothing for a heavy tail, or for a dispersion's.
        if not (tails.is_missed & ~tails.is_heavy).any() or (size and model.family.dispersion is not None):
            return tried[-1]
    return min(tried, key=lambda pair: (pair[1].is_missed & ~pair[1].is_heavy).sum())


def _tune(
    model: Regression,
    key: Array,
    num_steps: int,
    options: Options,
    position: Position | None,
    chains: int = PILOT_CHAINS,
) -> tuple[Sampler, Pilot]:
    """Return the tuned kernel and its last pilot, for which chains stay in the heaviest mode."""
    sampler, pilot = _tune_within_mode(model, key, num_steps, options, position, chains)
    return _with(sampler, jumps=plan_jumps(model.modes, np.asarray(sampler.parameters["calibration"].center))), pilot


def _tune_within_mode(
    model: Regression, key: Array, num_steps: int, options: Options, position: Position | None, chains: int
) -> tuple[Sampler, Pilot]:
    """Each stage of warm-up runs four chains for `num_steps` steps."""
    num_steps = max(num_steps, _LEAST_PILOT)
    start_key, pilot_key, *tuning_keys = split_on_host(key, 3 + _REFITS)
    data = jax.device_put(model)
    survey = survey_rows(data, *model.laplace, options.radius)
    thinning = build_thinning(data, survey)
    sizes = surrogate_sizes(data, survey) if options.size is None else [options.size]
    directions = suspect_directions(model, survey)
    del survey  # three arrays of length n, which only a hard posterior needs again
    calibration, tails = _calibrate(model, data, sizes, directions, options.latent)
    lines = tails.lines(tails.is_missed | tails.is_heavy)
    parameters = {"calibration": calibration, "thinning": thinning, "trajectory": None, "lines": lines, "jumps": None}
    sampler = Sampler(cda.as_top_level_api, data, parameters, (("num_sweeps", options.num_sweeps),))
    is_shared = chains <= _MOST_SHARED_CHAINS and len(model.names) <= _MOST_SHARED_COLUMNS
    starts = dispersed_starts(model, start_key, max(chains, PILOT_CHAINS) if is_shared else PILOT_CHAINS, most_modes=1)
    if position is not None:
        starts = jax.tree.map(lambda all_chains, first: np.concatenate([first[None], all_chains[1:]]), starts, position)

    # The surrogate is Gaussian in a dispersion, whose true tails are heavier, and a pilot is too short to show that.
    is_hard = model.family.dispersion is not None or (tails.is_missed & ~tails.is_heavy).sum() > MOST_LINES_PER_STEP
    is_hard = is_hard if options.trajectory is None else options.trajectory
    if not is_hard:
        pilot = run_pilot(sampler, pilot_key, starts, num_steps)
        if options.trajectory is False or pilot.efficiency() >= _EASY_EFFICIENCY:
            return sampler, pilot
        starts = pilot.positions

    # A trajectory follows the true slope into any tail, but is too slow to cross a heavy one. On a small table a loose
    # dispersion makes a funnel, in which every tail is far longer than it is at the mode.
    is_funnel = thinning is None and np.linalg.norm(model.laplace.scale[len(model.names) :]) > _LOOSE_DISPERSION
    sampler = _with(sampler, lines=tails.lines(tails.is_heavy | is_funnel))
    survey, starts = survey_rows(data, *model.laplace, options.radius), first_chains(starts)
    sampler, pilot = _tune_trajectory(sampler, survey, tuning_keys[0], starts, len(survey.center) ** -0.25, num_steps)
    for tuning_key in tuning_keys[1:]:
        survey = survey_rows(data, *_refit_normal(survey, pilot), options.radius)
        sampler = _with(sampler, thinning=build_thinning(data, survey))
        step_size = float(sampler.parameters["trajectory"].step_size)
        sampler, pilot = _tune_trajectory(sampler, survey, tuning_key, pilot.positions, step_size, num_steps)
    return sampler, pilot


def run(
    model: Regression, key: Array, position: Position, num_steps: int, options: Options
) -> tuple[AdaptationResults, dict[str, float]]:
    """Tune, and return the state of the chain that began at `position`, the parameters, and the pilot's statistics."""
    sampler, pilot = _tune(model, key, num_steps, options, position)
    state = jax.tree.map(lambda leaf: leaf[0], start_chains(sampler, pilot.positions))
    # Left out at its default, so that the parameters can be an argument of a compiled function.
    sweeps = {"num_sweeps": options.num_sweeps} if options.num_sweeps > 1 else {}
    return AdaptationResults(state, sampler.parameters | sweeps), pilot.stats


def plan_cda_with_pilot(
    model: Regression, key: Array, chains: int, warmup: int | None, options: Options | None = None
) -> tuple[Plan, Pilot]:
    warmup = _DEFAULT_WARMUP if warmup is None else warmup
    tune_key, start_key = split_on_host(key)
    sampler, pilot = _tune(model, tune_key, warmup, options or Options(), None, chains)
    return Plan("cda", sampler, dispersed_starts(model, start_key, chains), burn_in=warmup), pilot


def plan_cda(model: Regression, key: Array, chains: int, warmup: int | None, **options: Any) -> Plan:
    return plan_cda_with_pilot(model, key, chains, warmup, check_options(options))[0]
