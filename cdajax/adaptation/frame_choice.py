"""Where a Hamiltonian move in a frame is the better step, and whether it works on a sample of the rows."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array

from cdajax.adaptation import frames
from cdajax.adaptation.coefficients import LOOSE_DISPERSION
from cdajax.adaptation.plan import Tuned
from cdajax.adaptation.survey import guide_size, survey_at_mode
from cdajax.calibration.curvature import LARGEST_HEAD, SampledCurvature, Spreads, measure_curvature
from cdajax.calibration.envelope import build_envelope
from cdajax.kernels.moves.lines import MOST_LINES_PER_STEP
from cdajax.models import Approximation, Model, Position, Rows
from cdajax.models.approximation.elimination import find_parents
from cdajax.models.approximation.samples import sample_size

_MOST_KEPT_SHARE = 1 / 3
# Below this share of moves that pass the correction, the envelope does not fit, and a tail could be hard to reach.
_LEAST_PASSED = 0.6
# Some of many shrunk coefficients are always far out in their tails, and a step on all rows costs ten times as much.
_LEAST_PASSED_IF_SHRUNK = 0.3
# The effective draws that a sweep of the levels' moves gives at its best.
_SWEEP_EFFICIENCY = 0.5
_WIDE = 32
# The sum of the rows' typical remainders for each coefficient, if each had about four events.
_ROUGH = 0.08
# A guide's row costs several times as much as a frame's, and comes with a Gibbs move and a thinned accept.
_LEAST_GUIDING_SHARE = 1 / 8
_MOST_ROUGH_ROWS = 2**18


def _is_crossed(rows: Rows) -> bool:
    return any(len(parents) < place for place, parents in enumerate(find_parents(rows.groups)))


def _beats_sweeps(model: Model, tuned: Tuned) -> bool:
    """Compare the work for an effective draw, in rows of a gradient, with what the levels' moves need at their best."""
    sweep, lines = tuned.plan.sampler.parameters["moves"]
    envelope, move, num_rows = sweep.moves[0].envelope, sweep.moves[0].move, len(model.rows.y)
    gradient = envelope.num_kept + sum(leaf.size for leaf in jax.tree.leaves(move.frame.bands)) / 40
    for_lines = 0 if lines is None else min(int(lines.num_lines), MOST_LINES_PER_STEP) * num_rows  # both need them
    work = (int(move.num_steps) + 1) * gradient + 4 * (tuned.pilot.stats["rows_read"] - for_lines)
    return work / tuned.pilot.efficiency() < 2 * num_rows * (len(model.groups) + 3) / _SWEEP_EFFICIENCY


def _has_turned(tuned: Tuned) -> bool:
    """Say whether a trajectory's steps are long enough to cross the posterior."""
    return tuned.plan.notes["num_leapfrog_steps"] < frames.MOST_LEAPFROG_STEPS


def _on_a_sample(model: Model, fit: Approximation, curvature: Spreads, tune: Callable[..., Tuned]) -> Tuned | None:
    envelope, num_rows = build_envelope(model, fit, curvature), len(model.rows.y)
    if envelope is None or envelope.num_kept > _MOST_KEPT_SHARE * num_rows:
        return None
    tuned = tune(envelope)
    stats, least = tuned.pilot.stats, _LEAST_PASSED if model.shrunk is None else _LEAST_PASSED_IF_SHRUNK
    if stats["level_acceptance_rate"] < least * stats["leapfrog_acceptance_rate"] or not _has_turned(tuned):
        return None
    return tuned.because(
        f"events are rare, so a step moves all effects together on {envelope.num_kept:,} of {num_rows:,} rows"
    )


def for_structures(model: Model, key: Array, position: Position | None, num_steps: int) -> Tuned:
    """Tune a frame, which is the one move that structures have."""
    fit = model.approximation
    tune = partial(frames.tune, model, key, position, num_steps, fit, None)
    tuned = _on_a_sample(model, fit, SampledCurvature.of(model, fit), tune) if fit.sample else None
    return tuned or tune(None).because("priors tie the effects together, so a step moves them all at once")


def for_groups(model: Model, key: Array, position: Position | None, num_steps: int, must: bool = False) -> Tuned | None:
    """Tune a frame if events are rare or terms are crossed, and a pilot bears that out; or if one `must`."""
    if model.structures:
        return for_structures(model, key, position, num_steps)
    fit = model.approximation
    is_crossed = _is_crossed(jax.device_get(fit.sample or model.rows))
    is_likely = (fit.sample or is_crossed) and len(fit.modes.weights) == 1 and model.width <= LARGEST_HEAD
    if not (is_likely or must):
        return None
    curvature = measure_curvature(model, fit)
    tune = partial(frames.tune, model, key, position, num_steps, fit, curvature)

    tuned = _on_a_sample(model, fit, curvature, tune) if fit.sample else None
    if tuned and (is_crossed or must or _beats_sweeps(model, tuned)):
        return tuned
    if is_crossed or must:
        tuned, cause = tune(None), "terms are crossed" if is_crossed else "rows are split"
        if must or _has_turned(tuned):
            return tuned.because(f"{cause}, so a step moves all effects together")
    return None


def for_coefficients(model: Model, key: Array, position: Position | None, num_steps: int) -> Tuned | None:
    """Tune a frame if many coefficients are far from normal, unless a few rows can steer a trajectory as they are."""
    (center, scale, modes, *_), (num_rows, width) = model.approximation, model.rows.design.shape
    is_rare = sample_size(model) is not None
    if not _WIDE <= width <= LARGEST_HEAD or (num_rows > _MOST_ROUGH_ROWS and not is_rare):
        return None
    if len(modes.weights) > 1 or np.linalg.norm(scale[width:]) > LOOSE_DISPERSION:
        return None
    survey = survey_at_mode(model)
    if np.minimum(survey.typical, 1).sum() < _ROUGH * width:
        return None
    needs_all = num_rows <= _MOST_ROUGH_ROWS and guide_size(survey) >= _LEAST_GUIDING_SHARE * num_rows
    if not (is_rare or needs_all):
        return None
    fit = frames.with_curvatures(model, center[None])
    curvature = measure_curvature(model, fit)
    tune = partial(frames.tune, model, key, position, num_steps, fit, curvature)
    if is_rare and (tuned := _on_a_sample(model, fit, curvature, tune)):
        return tuned
    if needs_all and _has_turned(whole := tune(None)):
        return whole.because("many coefficients have few events, so a step moves them along a trajectory on all rows")
    return None
