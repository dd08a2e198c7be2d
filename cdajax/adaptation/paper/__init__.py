"""A planner for each of the paper's samplers, by its `sampler=` name."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from jax import Array

from cdajax.adaptation.paper import planners
from cdajax.adaptation.paper.planning import Request
from cdajax.adaptation.paper.support import check_suits
from cdajax.adaptation.plan import Plan
from cdajax.errors import check_names
from cdajax.models.mixed import Mixed

__all__ = ["PLANNERS"]


def _plan(name: str, model: Any, key: Array, chains: int, warmup: int | None, /, **options: Any) -> Plan:
    check_suits(name, model)
    planner = (planners.FOR_MIXED if isinstance(model, Mixed) else planners.FOR_REGRESSIONS)[name]
    check_names(f"For this model, sampler {name!r} has no option", options, inspect.getfullargspec(planner).kwonlyargs)
    return planner(Request(name, model, key, chains, warmup), **options)


PLANNERS: dict[str, Callable[..., Plan]] = {name: partial(_plan, name) for name in planners.FOR_REGRESSIONS}
