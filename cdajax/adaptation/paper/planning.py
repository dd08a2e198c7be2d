"""What the paper's planners share: starting points, the way chains are run, and adapting or fixing (r, b)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cdajax.adaptation.paper import checks
from cdajax.adaptation.paper.tuning import ADAPTATION_STEPS, Rule, adapt, calibrate
from cdajax.adaptation.plan import Plan
from cdajax.adaptation.starts import starts_for
from cdajax.errors import InputError
from cdajax.kernels.chains import Sampler

BURN_IN = 500

_LATENTS_IN_CACHE = 4096
_LATENTS_ON_DEVICE = 20_000_000


class Request(NamedTuple):
    """A sampler's name, and the arguments that every planner takes."""

    name: str
    model: Any
    key: Array
    chains: int
    warmup: int | None


def _should_vectorize(num_latents: int, chains: int) -> bool:
    """A CPU gains from `vmap` only while a chain's arrays are short; an accelerator gains until memory runs low."""
    if jax.default_backend() == "cpu":
        return num_latents <= _LATENTS_IN_CACHE and chains * num_latents <= _LATENTS_ON_DEVICE // 20
    return chains * num_latents <= _LATENTS_ON_DEVICE


def make_plan(request: Request, sampler: Sampler, approximation: str | None = None, **notes: Any) -> Plan:
    name, model, key, chains, warmup = request
    settings = dict(sampler.settings)
    num_latents = settings.get("num_trials", len(sampler.model.fixed.rows.y))
    if "count" in settings:
        num_latents = settings["count"] + len(sampler.parameters["ones"])
    sampler = replace(sampler, vectorize=_should_vectorize(num_latents, chains))
    starts = starts_for(model, jax.random.fold_in(key, 0), chains)
    return Plan(name, sampler, starts, BURN_IN if warmup is None else warmup, approximation, notes)


def calibrated(
    build: Callable[[Any, Any], Sampler],
    request: Request,
    rule: Rule,
    r: Any,
    b: Any,
    steps: int | None,
    stand_in: Callable[[Sampler], Sampler] | None = None,
) -> tuple[Sampler, dict[str, Any]]:
    """Return ``build(r, b)`` for the r and b given, or else for adapted ones, with notes on the adaptation.

    `stand_in` makes a sampler on fewer rows, which then runs the adapting chain.
    """
    if r is not None or b is not None:
        if steps is not None:
            raise InputError("`adaptation_steps` has no use when `r` and `b` are fixed. Give one or the other.")
        return build(r, b), {}
    steps = checks.whole("adaptation_steps", ADAPTATION_STEPS if steps is None else steps, 0)
    sampler = build(1.0, 0.0)
    position = request.model.initial_position()
    if steps:
        adapting = sampler if stand_in is None else stand_in(sampler)
        state, calibration, _ = adapt(adapting, rule, jax.random.fold_in(request.key, 1), position, steps)
        position = state.position
    if not steps or stand_in is not None:
        calibration = jax.jit(calibrate, static_argnums=0)(rule, sampler.model, position)
    notes = {"adaptation_steps": steps, "median_r": float(np.median(calibration.r))}
    return replace(sampler, parameters=sampler.parameters | calibration._asdict()), notes
