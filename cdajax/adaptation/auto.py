"""The choice between CDA and NUTS."""

from jax import Array

from cdajax.adaptation.cda import plan_cda_with_pilot
from cdajax.adaptation.nuts import plan_nuts
from cdajax.adaptation.pilot import cda_cost, gradient_cost, run_pilot
from cdajax.adaptation.plan import Plan
from cdajax.models.regression import Regression
from cdajax.random.streams import split_on_host

# On a normal posterior that is perfectly whitened, NUTS needs about this many gradients for an effective draw. Its
# steps are then of size 1, and it needs more in proportion where a trajectory has found that they must be shorter.
_BEST_NUTS_GRADIENTS = 5
# Tuning NUTS can take longer than the whole run, so it is not tried for less than this gain.
_WORTHWHILE_GAIN = 1.25
_NUTS_PILOT_STEPS = 100


def plan_auto(model: Regression, key: Array, chains: int, warmup: int | None) -> Plan:
    """Pilot CDA, and pilot NUTS too unless it could not win. The plan's `sampler_reason` says what decided."""
    cda_key, nuts_key, pilot_key = split_on_host(key, 3)
    plan, pilot = plan_cda_with_pilot(model, cda_key, chains, warmup)
    if plan.sampler.parameters["jumps"] is not None:
        return plan._replace(notes={"sampler_reason": "the posterior has several modes, which NUTS would not cross"})
    if plan.sampler.parameters["lines"] is not None:
        return plan._replace(notes={"sampler_reason": "the posterior has a tail that NUTS is slow to reach"})
    # Both costs are in gradients of the full log density per effective draw.
    gradient = gradient_cost(*model.rows.design.shape)
    cost = cda_cost(plan.sampler, pilot) / pilot.efficiency() / gradient
    reason = f"in a pilot, an effective CDA draw cost about as much as {cost:.2g} gradients, and"
    trajectory = plan.sampler.parameters["trajectory"]
    least = _BEST_NUTS_GRADIENTS / (1 if trajectory is None else float(trajectory.step_size))
    if cost < _WORTHWHILE_GAIN * least:
        return plan._replace(notes={"sampler_reason": f"{reason} NUTS needs {least:.2g} at its best"})

    rival = plan_nuts(model, nuts_key, chains, warmup)
    trial = run_pilot(rival.sampler, pilot_key, pilot.positions, _NUTS_PILOT_STEPS)
    rival_cost = max(trial.stats["n_steps"] / trial.efficiency(), _BEST_NUTS_GRADIENTS)
    chosen = plan if cost < rival_cost else rival
    return chosen._replace(notes={"sampler_reason": f"{reason} an effective NUTS draw cost {rival_cost:.2g}"})
