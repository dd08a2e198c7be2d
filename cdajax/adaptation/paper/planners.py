"""Planners for the paper's samplers. Their keyword-only arguments are the samplers' options."""

from collections.abc import Callable
from functools import partial
from typing import Any

from cdajax.adaptation.paper import samplers
from cdajax.adaptation.paper.planning import Request, calibrated, make_plan
from cdajax.adaptation.paper.tuning import optimized_rule
from cdajax.adaptation.plan import Plan
from cdajax.calibration.paper.rules import closed_form
from cdajax.kernels.chains import Sampler


def paper_cda(
    has_accept: bool, request: Request, *, r: Any = None, b: Any = None, adaptation_steps: int | None = None
) -> Plan:
    sampler, notes = calibrated(partial(samplers.cda, request.model), request, closed_form, r, b, adaptation_steps)
    why = None
    if not has_accept:
        # Adaptation keeps the accept step: without it the chain and the surrogate's mode would chase each other away.
        sampler = samplers.cda_gibbs(sampler.model, **sampler.parameters)
        why = "CDA Gibbs has no accept step, so its draws are from the posterior of the surrogate likelihood."
    return make_plan(request, sampler, why, **notes)


def paper_cda_for_sites(
    request: Request, *, accept: str = "site", r: Any = None, b: Any = None, adaptation_steps: int | None = None
) -> Plan:
    build = partial(samplers.sites_cda, request.model, accept=accept)
    sampler, notes = calibrated(build, request, closed_form, r, b, adaptation_steps)
    return make_plan(request, sampler, accept=accept, **notes)


def paper_cda_optimized(
    request: Request, *, information: str = "expected", adaptation_steps: int | None = None
) -> Plan:
    rule = optimized_rule(information)
    sampler, notes = calibrated(partial(samplers.cda, request.model), request, rule, None, None, adaptation_steps)
    return make_plan(request, sampler, information=information, **notes)


def _subsampling(sampler: Sampler) -> str:
    count = dict(sampler.settings)["count"]
    total = round(count * sampler.parameters["weight"])
    return f"Each step reads only {count:,} of the {total:,} rows without events, which changes the target."


def approximate_subsampled_cda(
    request: Request,
    *,
    fraction: float = 0.01,
    redraw: bool = True,
    r: Any = None,
    b: Any = None,
    adaptation_steps: int | None = None,
) -> Plan:
    build = partial(samplers.subsampled, request.model, request.key, fraction, redraw)
    sampler, notes = calibrated(build, request, closed_form, r, b, adaptation_steps, samplers.one_subset)
    return make_plan(request, sampler, _subsampling(sampler), fraction=fraction, **notes)


def approximate_subsampled_da(request: Request, *, fraction: float = 0.01, redraw: bool = True) -> Plan:
    sampler = samplers.subsampled(request.model, request.key, fraction, redraw)
    return make_plan(request, sampler, _subsampling(sampler), fraction=fraction)


def da(request: Request) -> Plan:
    return make_plan(request, samplers.da(request.model))


def px_da(request: Request) -> Plan:
    return make_plan(request, samplers.px_da(request.model))


def approximate_nb_da(request: Request, *, limit: float = 1000.0) -> Plan:
    sampler = samplers.nb_da(request.model, limit)
    why = f"The Poisson likelihood is replaced by its negative binomial approximation with λ = {limit:g}."
    return make_plan(request, sampler, why, limit=limit)


def scaled_da(request: Request, *, alpha: float = 2.0) -> Plan:
    return make_plan(request, samplers.scaled_da(request.model, alpha), alpha=alpha)


def metropolis(request: Request, *, scale: float = 1.0, local: bool = True) -> Plan:
    return make_plan(request, samplers.metropolis(request.model, scale, local), scale=scale)


FOR_REGRESSIONS: dict[str, Callable[..., Plan]] = {
    "paper_cda": partial(paper_cda, True),
    "paper_cda_optimized": paper_cda_optimized,
    "approximate_cda_gibbs": partial(paper_cda, False),
    "approximate_subsampled_cda": approximate_subsampled_cda,
    "approximate_subsampled_da": approximate_subsampled_da,
    "da": da,
    "px_da": px_da,
    "approximate_nb_da": approximate_nb_da,
    "scaled_da": scaled_da,
    "metropolis": metropolis,
}

FOR_MIXED: dict[str, Callable[..., Plan]] = {
    "paper_cda": paper_cda_for_sites,
    "da": da,
    "approximate_nb_da": approximate_nb_da,
}
