"""Running in float32 a plan that was made in float64."""

from typing import Any

import jax
import numpy as np

from cdajax.adaptation.plan import Plan
from cdajax.models.mixed import Mixed

_MOST_ROUNDING = 0.05


def narrow(plan: Plan) -> Plan:
    def one(leaf: Any) -> Any:
        narrower = {"float64": np.float32, "int64": np.int32}.get(str(getattr(leaf, "dtype", "")))
        with np.errstate(over="ignore"):  # a bound that overflows is still a bound
            return leaf if narrower is None else np.asarray(leaf).astype(narrower)

    return plan._replace(sampler=jax.tree.map(one, plan.sampler), starts=jax.tree.map(one, plan.starts))


def rounding_problem(model: Any, plan: Plan) -> str | None:
    """Say so if float32 would blur the accept of a sampler that subtracts one loss from another."""
    is_mixed = isinstance(model, Mixed)
    if not is_mixed and plan.name in ("cda", "nuts"):
        return None
    position = jax.tree.map(lambda leaf: leaf[0], plan.starts)
    if is_mixed and plan.name == "cda":  # it subtracts row by row, so the errors add in squares
        unknowns = model.flatten(position)
        magnitude = np.linalg.norm(model.losses(model.predictor(unknowns), unknowns.theta))
    else:
        magnitude = abs(model.logdensity_fn(position))
    rounding = float(magnitude) * np.finfo(np.float32).eps / 2
    if rounding < _MOST_ROUNDING:
        return None
    return f"In float32 the log density is rounded by about {rounding:.1g}, which can bias the draws. Use float64."
