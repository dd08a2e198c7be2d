"""The one warm-up: it chooses the kernel's moves from the model, tunes them, and chooses between that and NUTS."""

from collections.abc import Mapping
from typing import Any

from jax import Array

from cdajax.adaptation import coefficients, frame_choice, levels
from cdajax.adaptation.coefficients import Options
from cdajax.adaptation.nuts import plan_nuts
from cdajax.adaptation.pilot import PILOT_CHAINS, Pilot, cda_cost, gradient_cost, run_pilot
from cdajax.adaptation.plan import Plan, Tuned, dispersed_starts
from cdajax.errors import InputError
from cdajax.models import Model, Position
from cdajax.options import check_options
from cdajax.random.streams import split_on_host

DEFAULT_STEPS = 200
# On a normal posterior that is perfectly whitened, NUTS needs about this many gradients for an effective draw. Its
# steps are then of size 1, and it needs more in proportion where a trajectory has found that they must be shorter.
_BEST_NUTS_GRADIENTS = 5
# Tuning NUTS can take longer than the whole run, so it is not tried for less than this gain.
_WORTHWHILE_GAIN = 1.25
_NUTS_PILOT_STEPS = 100


def check_cda_options(model: Model, given: Mapping[str, Any]) -> Options:
    options = Options(**check_options(Options, given, "CDA has no option"))
    if model.groups and given:
        raise InputError(f"The option {next(iter(given))!r} is for models without groups. Leave it out.")
    return options


def _unmovable(model: Model) -> list[str]:
    return [term.name for term in model.groups if term.partition() is None and not model.structures]


def warm_up(
    model: Model, key: Array, position: Position | None, num_steps: int, options: Options, chains: int = PILOT_CHAINS
) -> Tuned:
    """Choose and tune the kernel. `chains` is how many will run it, so that pilots can share their program."""
    if names := _unmovable(model):
        raise InputError(f"CDA has no move for the effects of {names[0]!r}. Use sampler 'auto' or 'nuts'.")
    if model.groups:
        tuned = frame_choice.for_groups(model, key, position, num_steps)
        return tuned or levels.tune(model, key, position, num_steps).because("a step moves the effects level by level")
    tuned = frame_choice.for_coefficients(model, key, position, num_steps) if options == Options() else None
    return tuned or coefficients.tune(model, key, position, num_steps, chains, options)


def _plan(
    model: Model, key: Array, chains: int, warmup: int | None, options: Options, splits_groups: bool = False
) -> tuple[Plan, Pilot]:
    tuning_key, start_key = split_on_host(key)
    arguments = model, tuning_key, None, DEFAULT_STEPS if warmup is None else warmup
    tuned = frame_choice.for_groups(*arguments, must=True) if splits_groups else None
    tuned = tuned or warm_up(*arguments, options, chains)
    return tuned.plan._replace(starts=dispersed_starts(model, start_key, chains, tuned.fit)), tuned.pilot


def plan_cda(model: Model, key: Array, chains: int, warmup: int | None, **options: Any) -> Plan:
    return _plan(model, key, chains, warmup, check_cda_options(model, options))[0]


def plan_split_groups(model: Model, key: Array, chains: int, warmup: int | None, is_auto: bool) -> Plan:
    """Plan CDA for a model with groups whose rows will be split over devices, which rules out the levels' own moves."""
    return _plan(model, split_on_host(key, 3)[0] if is_auto else key, chains, warmup, Options(), True)[0]


def plan_auto(model: Model, key: Array, chains: int, warmup: int | None) -> Plan:
    """Pilot CDA, and pilot NUTS too unless it could not win. The plan's `sampler_reason` says what decided."""
    cda_key, nuts_key, pilot_key = split_on_host(key, 3)
    if names := _unmovable(model):
        return plan_nuts(model, nuts_key, chains, warmup).because(f"CDA has no move for the effects of {names[0]}")
    plan, pilot = _plan(model, cda_key, chains, warmup, Options())
    if "sampler_reason" in plan.notes:
        return plan
    moves = plan.sampler.parameters["moves"]
    if moves.jumps is not None:
        return plan.because("the posterior has several modes, which NUTS would not cross")
    if moves.lines is not None:
        return plan.because("the posterior has a tail that NUTS is slow to reach")
    # Both costs are in gradients of the full log density per effective draw.
    cost = cda_cost(plan.sampler, pilot) / pilot.efficiency() / gradient_cost(*model.rows.design.shape)
    reason = f"in a pilot, an effective CDA draw cost about as much as {cost:.2g} gradients, and"
    least = _BEST_NUTS_GRADIENTS / (1 if moves.trajectory is None else float(moves.trajectory.step_size))
    if cost < _WORTHWHILE_GAIN * least:
        return plan.because(f"{reason} NUTS needs {least:.2g} at its best")

    rival = plan_nuts(model, nuts_key, chains, warmup)
    trial = run_pilot(rival.sampler, pilot_key, pilot.positions, _NUTS_PILOT_STEPS)
    rival_cost = max(trial.stats["n_steps"] / trial.efficiency(), _BEST_NUTS_GRADIENTS)
    return (plan if cost < rival_cost else rival).because(f"{reason} an effective NUTS draw cost {rival_cost:.2g}")
