"""The `sampler=` names, and the warm-up behind each."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from cdajax.adaptation import supplied
from cdajax.adaptation.auto import plan_auto
from cdajax.adaptation.cda import check_options, plan_cda
from cdajax.adaptation.mixed import plan_mixed
from cdajax.adaptation.mixed_nuts import plan_mixed_nuts
from cdajax.adaptation.nuts import plan_nuts
from cdajax.adaptation.paper import PLANNERS, checks
from cdajax.adaptation.paper.planners import FOR_MIXED, FOR_REGRESSIONS
from cdajax.adaptation.paper.tuning import optimized_rule
from cdajax.adaptation.plan import Plan
from cdajax.errors import InputError, check_names, suggest
from cdajax.models.mixed import Mixed
from cdajax.models.regression import Regression

Planner = Callable[..., Plan]


def _check_numbers(name: str, value: Any) -> None:
    if isinstance(value, str | bool | Mapping):
        raise InputError(f"`{name}` is {value!r}, but it must be one real number, or one for each row.")


# An option is checked by its name if that is here, and otherwise by its annotation.
_CHECKS: dict[Any, Callable[[str, Any], Any]] = {
    "accept": partial(checks.choice, valid=["site", "joint"]),
    "fraction": partial(checks.positive, most=1),
    "information": lambda name, value: optimized_rule(value),
    "r": _check_numbers,
    "b": _check_numbers,
    bool: checks.flag,
    bool | None: checks.flag,
    float: checks.positive,
    int | None: partial(checks.whole, least=0),
}


def _planners(model: Any) -> dict[str, Planner]:
    if isinstance(model, Regression):
        return {"auto": plan_auto, "cda": plan_cda, "nuts": plan_nuts, **PLANNERS}
    if isinstance(model, Mixed):
        return {"auto": plan_mixed, "cda": plan_mixed, "nuts": plan_mixed_nuts, **PLANNERS}
    raise InputError(f"`model` is a {type(model).__name__}. Make one with cdajax.from_formula or cdajax.from_arrays.")


def _check_keywords(name: str, planner: Planner, options: Mapping[str, Any]) -> None:
    """Check `options` against the keyword-only parameters of `planner`."""
    known = {key: item for key, item in inspect.signature(planner).parameters.items() if item.kind is item.KEYWORD_ONLY}
    check_names(f"Sampler {name!r} has no option", options, known)
    for option, value in options.items():
        check = _CHECKS.get(option) or _CHECKS.get(known[option].annotation)
        if check is not None and not (value is None and known[option].default is None):
            check(option, value)


def find_planner(model: Any, sampler: str | supplied.Supplied, options: Mapping[str, Any]) -> Planner:
    """Return the planner for a sampler's name or a user's algorithm, once it is clear that it takes these `options`.

    Whether the sampler suits the model's family and data is for the planner to say.
    """
    planners = _planners(model)
    if not isinstance(options, Mapping):
        raise InputError(f"`options` is {options!r}, but it must be a dict of the sampler's settings.")
    if supplied.is_algorithm(sampler) or callable(sampler):
        _check_keywords(supplied.NAME, supplied.plan_supplied, options)
        return partial(supplied.plan_supplied, sampler)
    if not isinstance(sampler, str) or sampler not in planners:
        raise InputError(f"There is no sampler {sampler!r}. {suggest(sampler, planners)}")
    if sampler == "auto":
        check_names("To set options, name a sampler: 'auto' has no option", options, ())
    elif planners[sampler] is plan_cda:
        check_options(options)
    else:
        of_the_paper = FOR_REGRESSIONS | FOR_MIXED if isinstance(model, Mixed) else FOR_REGRESSIONS
        _check_keywords(sampler, of_the_paper.get(sampler, planners[sampler]), options)
    return planners[sampler]
