"""The `sampler=` names, and the warm-up behind each."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from cdajax.adaptation.auto import plan_auto
from cdajax.adaptation.cda import plan_cda
from cdajax.adaptation.mixed import plan_mixed
from cdajax.adaptation.mixed_nuts import plan_mixed_nuts
from cdajax.adaptation.nuts import plan_nuts
from cdajax.adaptation.paper import PLANNERS
from cdajax.adaptation.plan import Plan
from cdajax.errors import InputError, suggest
from cdajax.models.mixed import Mixed
from cdajax.models.regression import Regression

Planner = Callable[..., Plan]


def _planners(model: Any) -> dict[str, Planner]:
    if isinstance(model, Regression):
        return {"auto": plan_auto, "cda": plan_cda, "nuts": plan_nuts, **PLANNERS}
    if isinstance(model, Mixed):
        return {"auto": plan_mixed, "cda": plan_mixed, "nuts": plan_mixed_nuts, **PLANNERS}
    raise InputError(f"`model` is a {type(model).__name__}. Make one with cdajax.from_formula or cdajax.from_arrays.")


def find_planner(model: Any, name: str, options: Mapping[str, Any]) -> Planner:
    """Return the planner called `name`, once it is clear that it takes these `options`."""
    planners = _planners(model)
    if name not in list(planners):
        raise InputError(f"There is no sampler {name!r}. {suggest(name, planners)}")
    parameters = inspect.signature(planners[name]).parameters.values()
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return planners[name]
    known = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    for option in options:
        if option not in known:
            cure = suggest(option, known) if known else "It has none; name a sampler to set options."
            raise InputError(f"Sampler {name!r} has no option {option!r}. {cure}")
    return planners[name]
