"""Planners for the paper's samplers of a regression. Each takes its sampler's name first."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from cdajax.adaptation.paper import checks, samplers
from cdajax.adaptation.paper.tuning import OPTIMIZED_RULES, Rule, adapt
from cdajax.adaptation.plan import Plan, dispersed_starts
from cdajax.calibration.paper.rules import closed_form
from cdajax.errors import InputError
from cdajax.kernels.chains import Sampler
from cdajax.models.regression import Regression

ADAPTATION_STEPS = 200
BURN_IN = 500

_LATENTS_IN_CACHE = 4096
_LATENTS_ON_DEVICE = 20_000_000


def should_vectorize(num_latents: int, chains: int) -> bool:
    """A CPU gains from `vmap` only while a chain's arrays are short; an accelerator gains until memory runs low."""
    if jax.default_backend() == "cpu":
        return num_latents <= _LATENTS_IN_CACHE and chains * num_latents <= _LATENTS_ON_DEVICE // 20
    return chains * num_latents <= _LATENTS_ON_DEVICE


def _plan(
    name: str,
    model: Regression,
    key: Array,
    chains: int,
    warmup: int | None,
    sampler: Sampler,
    approximation: str | None = None,
    **notes: Any,
) -> Plan:
    settings = dict(sampler.settings)
    num_latents = settings.get("num_trials", len(sampler.model.rows.y))
    if "count" in settings:
        num_latents = settings["count"] + len(sampler.parameters["ones"])
    sampler = replace(sampler, vectorize=should_vectorize(num_latents, chains))
    starts = dispersed_starts(model, jax.random.fold_in(key, 0), chains)
    return Plan(name, sampler, starts, BURN_IN if warmup is None else warmup, approximation, notes)


def _calibrated(
    build: Callable[[Any, Any], Sampler], model: Regression, key: Array, rule: Rule, r: Any, b: Any, steps: int | None
) -> tuple[Sampler, dict[str, Any]]:
    """Return ``build(r, b)`` for the r and b given, or else for adapted ones, with notes on the adaptation."""
    if r is not None or b is not None:
        if steps is not None:
            raise InputError("`adaptation_steps` has no use when `r` and `b` are fixed. Give one or the other.")
        return build(r, b), {}
    steps = checks.whole("adaptation_steps", ADAPTATION_STEPS if steps is None else steps, 0)
    sampler = build(1.0, 0.0)
    _, calibration, _ = adapt(sampler, rule, jax.random.fold_in(key, 1), model.initial_position(), steps)
    notes = {"adaptation_steps": steps, "median_r": float(np.median(calibration.r))}
    return replace(sampler, parameters=sampler.parameters | calibration._asdict()), notes


def paper_cda(
    name: str,
    model: Regression,
    key: Array,
    chains: int,
    warmup: int | None,
    *,
    r: Any = None,
    b: Any = None,
    adaptation_steps: int | None = None,
) -> Plan:
    sampler, notes = _calibrated(partial(samplers.cda, model), model, key, closed_form, r, b, adaptation_steps)
    return _plan(name, model, key, chains, warmup, sampler, **notes)


def paper_cda_optimized(
    name: str,
    model: Regression,
    key: Array,
    chains: int,
    warmup: int | None,
    *,
    information: str = "expected",
    adaptation_steps: int | None = None,
) -> Plan:
    rule = OPTIMIZED_RULES[checks.choice("information", information, list(OPTIMIZED_RULES))]
    sampler, notes = _calibrated(partial(samplers.cda, model), model, key, rule, None, None, adaptation_steps)
    return _plan(name, model, key, chains, warmup, sampler, information=information, **notes)


def approximate_cda_gibbs(
    name: str,
    model: Regression,
    key: Array,
    chains: int,
    warmup: int | None,
    *,
    r: Any = None,
    b: Any = None,
    adaptation_steps: int | None = None,
) -> Plan:
    # Adaptation keeps the accept step: without it the chain and the surrogate's mode would chase each other away.
    sampler, notes = _calibrated(partial(samplers.cda, model), model, key, closed_form, r, b, adaptation_steps)
    sampler = samplers.cda_gibbs(sampler.model, **sampler.parameters)
    why = "CDA Gibbs has no accept step, so its draws are from the posterior of the surrogate likelihood."
    return _plan(name, model, key, chains, warmup, sampler, why, **notes)


def _subsampling(sampler: Sampler) -> str:
    count = dict(sampler.settings)["count"]
    total = round(count * sampler.parameters["weight"])
    return f"Each step reads only {count:,} of the {total:,} rows without events, which changes the target."


def approximate_subsampled_cda(
    name: str,
    model: Regression,
    key: Array,
    chains: int,
    warmup: int | None,
    *,
    fraction: float = 0.01,
    redraw: bool = True,
    r: Any = None,
    b: Any = None,
    adaptation_steps: int | None = None,
) -> Plan:
    build = partial(samplers.subsampled, model, jax.random.fold_in(key, 2), fraction, redraw)
    sampler, notes = _calibrated(build, model, key, closed_form, r, b, adaptation_steps)
    return _plan(name, model, key, chains, warmup, sampler, _subsampling(sampler), fraction=fraction, **notes)


def approximate_subsampled_da(
    name: str,
    model: Regression,
    key: Array,
    chains: int,
    warmup: int | None,
    *,
    fraction: float = 0.01,
    redraw: bool = True,
) -> Plan:
    sampler = samplers.subsampled(model, jax.random.fold_in(key, 2), fraction, redraw)
    return _plan(name, model, key, chains, warmup, sampler, _subsampling(sampler), fraction=fraction)


def da(name: str, model: Regression, key: Array, chains: int, warmup: int | None) -> Plan:
    return _plan(name, model, key, chains, warmup, samplers.da(model))


def px_da(name: str, model: Regression, key: Array, chains: int, warmup: int | None) -> Plan:
    return _plan(name, model, key, chains, warmup, samplers.px_da(model))


def negative_binomial_approximation(limit: float) -> str:
    return f"The Poisson likelihood is replaced by its negative binomial approximation with λ = {limit:g}."


def approximate_nb_da(
    name: str, model: Regression, key: Array, chains: int, warmup: int | None, *, limit: float = 1000.0
) -> Plan:
    sampler = samplers.nb_da(model, limit)
    return _plan(name, model, key, chains, warmup, sampler, negative_binomial_approximation(limit), limit=limit)


def scaled_da(name: str, model: Regression, key: Array, chains: int, warmup: int | None, *, alpha: float = 2.0) -> Plan:
    return _plan(name, model, key, chains, warmup, samplers.scaled_da(model, alpha), alpha=alpha)


def metropolis(
    name: str, model: Regression, key: Array, chains: int, warmup: int | None, *, scale: float = 1.0, local: bool = True
) -> Plan:
    return _plan(name, model, key, chains, warmup, samplers.metropolis(model, scale, local), scale=scale)


PLANNERS: dict[str, Callable[..., Plan]] = {
    "paper_cda": paper_cda,
    "paper_cda_optimized": paper_cda_optimized,
    "approximate_cda_gibbs": approximate_cda_gibbs,
    "approximate_subsampled_cda": approximate_subsampled_cda,
    "approximate_subsampled_da": approximate_subsampled_da,
    "da": da,
    "px_da": px_da,
    "approximate_nb_da": approximate_nb_da,
    "scaled_da": scaled_da,
    "metropolis": metropolis,
}
