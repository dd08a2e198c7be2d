"""A planner for each of the paper's samplers, by its `sampler=` name."""

import inspect
from collections.abc import Callable
from typing import Any

from jax import Array

from cdajax.adaptation.paper import planners
from cdajax.adaptation.paper.support import check_suits
from cdajax.adaptation.plan import Plan
from cdajax.errors import InputError, suggest
from cdajax.models.mixed import Mixed

__all__ = ["PLANNERS"]


def _checked(name: str) -> Callable[..., Plan]:
    def planner(model: Any, key: Array, chains: int, warmup: int | None, /, **options: Any) -> Plan:
        check_suits(name, model)
        plan = (planners.FOR_MIXED if isinstance(model, Mixed) else planners.FOR_REGRESSIONS)[name]
        known = [item.name for item in inspect.signature(plan).parameters.values() if item.kind is item.KEYWORD_ONLY]
        for option in options:
            if option not in known:
                cure = suggest(option, known) if known else "It takes none."
                raise InputError(f"Sampler {name!r} has no option {option!r} for this model. {cure}")
        return plan(name, model, key, chains, warmup, **options)

    return planner


PLANNERS: dict[str, Callable[..., Plan]] = {name: _checked(name) for name in planners.FOR_REGRESSIONS}
