"""The paper's samplers by name: the models that each suits, and its planner, whose keywords are its options."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cdajax.adaptation.plan import Plan, dispersed_starts
from cdajax.errors import InputError
from cdajax.families import FAMILIES, logit, poisson, probit
from cdajax.families.base import Family
from cdajax.kernels.chains import Sampler
from cdajax.models import Model, check_model
from cdajax.paper import samplers
from cdajax.paper.checks import Accept, Fraction, Information, PerRow, Positive, Steps, Switch
from cdajax.paper.rules import closed_form
from cdajax.paper.warmup import ADAPTATION_STEPS, OPTIMIZED_RULES, Rule, adapt, calibrate

BURN_IN = 500

_LATENTS_IN_CACHE = 4096
_LATENTS_ON_DEVICE = 20_000_000


class Request(NamedTuple):
    """A sampler's name, and the arguments that every planner takes."""

    name: str
    model: Model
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
    num_latents = settings.get("num_trials", len(sampler.model.rows.y))
    if "count" in settings:
        num_latents = settings["count"] + len(sampler.parameters["ones"])
    sampler = replace(sampler, vectorize=_should_vectorize(num_latents, chains))
    starts = dispersed_starts(model, jax.random.fold_in(key, 0), chains)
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
    steps = ADAPTATION_STEPS if steps is None else steps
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


def paper_cda(
    has_accept: bool, request: Request, *, r: PerRow = None, b: PerRow = None, adaptation_steps: Steps = None
) -> Plan:
    sampler, notes = calibrated(partial(samplers.cda, request.model), request, closed_form, r, b, adaptation_steps)
    why = None
    if not has_accept:
        # Adaptation keeps the accept step: without it the chain and the surrogate's mode would chase each other away.
        sampler = samplers.cda_gibbs(sampler.model, **sampler.parameters)
        why = "CDA Gibbs has no accept step, so its draws are from the posterior of the surrogate likelihood."
    return make_plan(request, sampler, why, **notes)


def paper_cda_for_sites(
    request: Request, *, accept: Accept = "site", r: PerRow = None, b: PerRow = None, adaptation_steps: Steps = None
) -> Plan:
    build = partial(samplers.sites_cda, request.model, accept=accept)
    sampler, notes = calibrated(build, request, closed_form, r, b, adaptation_steps)
    return make_plan(request, sampler, accept=accept, **notes)


def paper_cda_optimized(
    request: Request, *, information: Information = "expected", adaptation_steps: Steps = None
) -> Plan:
    rule = OPTIMIZED_RULES[information]
    sampler, notes = calibrated(partial(samplers.cda, request.model), request, rule, None, None, adaptation_steps)
    return make_plan(request, sampler, information=information, **notes)


def _subsampling(sampler: Sampler) -> str:
    count = dict(sampler.settings)["count"]
    total = round(count * sampler.parameters["weight"])
    return f"Each step reads only {count:,} of the {total:,} rows without events, which changes the target."


def approximate_subsampled_cda(
    request: Request,
    *,
    fraction: Fraction = 0.01,
    redraw: Switch = True,
    r: PerRow = None,
    b: PerRow = None,
    adaptation_steps: Steps = None,
) -> Plan:
    build = partial(samplers.subsampled, request.model, request.key, fraction, redraw)
    sampler, notes = calibrated(build, request, closed_form, r, b, adaptation_steps, samplers.one_subset)
    return make_plan(request, sampler, _subsampling(sampler), fraction=fraction, **notes)


def approximate_subsampled_da(request: Request, *, fraction: Fraction = 0.01, redraw: Switch = True) -> Plan:
    sampler = samplers.subsampled(request.model, request.key, fraction, redraw)
    return make_plan(request, sampler, _subsampling(sampler), fraction=fraction)


def approximate_nb_da(request: Request, *, limit: Positive = 1000.0) -> Plan:
    sampler = samplers.nb_da(request.model, limit)
    why = f"The Poisson likelihood is replaced by its negative binomial approximation with λ = {limit:g}."
    return make_plan(request, sampler, why, limit=limit)


def scaled_da(request: Request, *, alpha: Positive = 2.0) -> Plan:
    return make_plan(request, samplers.scaled_da(request.model, alpha), alpha=alpha)


def metropolis(request: Request, *, scale: Positive = 1.0, local: Switch = True) -> Plan:
    return make_plan(request, samplers.metropolis(request.model, scale, local), scale=scale)


class Entry(NamedTuple):
    """A sampler's planner, and the families that it suits: without groups, and with one effect for each row."""

    planner: Callable[..., Plan]
    families: Sequence[Family]
    site_families: Sequence[Family] = ()


_LOGIT, _PROBIT, _POISSON = logit.FAMILY, probit.FAMILY, poisson.FAMILY
PLANNERS = {
    "paper_cda": Entry(partial(paper_cda, True), [_LOGIT, _PROBIT, _POISSON], [_LOGIT, _POISSON]),
    "paper_cda_optimized": Entry(paper_cda_optimized, [_LOGIT, _PROBIT, _POISSON]),
    "approximate_cda_gibbs": Entry(partial(paper_cda, False), [_LOGIT, _PROBIT, _POISSON]),
    "approximate_subsampled_cda": Entry(approximate_subsampled_cda, [_LOGIT]),
    "approximate_subsampled_da": Entry(approximate_subsampled_da, [_LOGIT]),
    "da": Entry(lambda request: make_plan(request, samplers.da(request.model)), [_LOGIT, _PROBIT], [_LOGIT]),
    "px_da": Entry(lambda request: make_plan(request, samplers.px_da(request.model)), [_PROBIT]),
    "approximate_nb_da": Entry(approximate_nb_da, [_POISSON], [_POISSON]),
    "scaled_da": Entry(scaled_da, [_LOGIT, _PROBIT]),
    "metropolis": Entry(metropolis, FAMILIES),
}


def _shape_fault(model: Model) -> str | None:
    """Say how `model` differs from the paper's mixed models, if it does."""
    if model.structures:
        return f"the effects of {model.structures[0].scales[0]!r} are not independent"
    if len(model.groups) > 1:
        return f"it has {len(model.groups)} group terms"
    if (term := model.groups[0].partition()) is None:
        return f"{model.groups[0].name!r} has several effects in a row"
    if term.covariate is not None:
        return f"{term.name!r} is a random slope"
    if term.index is not None:
        return f"{term.name!r} has {term.count:,} levels for {len(term.index):,} rows"
    return None


def check_suits(name: str, model: Model) -> None:
    """Raise an error that lists the samplers for `model`, unless `name` is among them."""
    check_model(model)
    is_mixed = bool(model.groups)
    fault = _shape_fault(model) if is_mixed else None
    families = {other: entry.site_families if is_mixed else entry.families for other, entry in PLANNERS.items()}
    suitable = [] if fault else [other for other in families if model.family in families[other]]
    if name in suitable:
        return
    what = f"this {'mixed ' * is_mixed}{model.family.name} model with the {model.family.link} link"
    if fault:
        what = f"this model: the paper's mixed models have one random intercept, with one level per row, but {fault}"
    listing = ", ".join(map(repr, ["auto", "cda", "nuts", *suitable]))
    raise InputError(f"Sampler {name!r} does not suit {what}. The samplers that do are {listing}.")


def planner_for(name: str, model: Model) -> Callable[..., Plan]:
    return paper_cda_for_sites if model.groups and name == "paper_cda" else PLANNERS[name].planner


def plan_paper(name: str, model: Model, key: Array, chains: int, warmup: int | None, /, **options: Any) -> Plan:
    check_suits(name, model)
    return planner_for(name, model)(Request(name, model, key, chains, warmup), **options)
