"""A run's settings, checked against its model, and the warm-up behind each `sampler=` name."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax

from cdajax.adaptation import supplied
from cdajax.adaptation.nuts import plan_nuts
from cdajax.adaptation.plan import Plan
from cdajax.adaptation.warmup import check_cda_options, plan_auto, plan_cda
from cdajax.errors import InputError, check_names
from cdajax.models import Model, check_model
from cdajax.options import Settings, check_count, check_options
from cdajax.paper.planners import PLANNERS, plan_paper, planner_for

Planner = Callable[..., Plan]

_PLANNERS: dict[str, Planner] = {"auto": plan_auto, "cda": plan_cda, "nuts": plan_nuts}


def find_planner(model: Model, sampler: str | supplied.Supplied, options: Mapping[str, Any]) -> Planner:
    """Return the planner for a sampler's name or a user's algorithm, with its `options` checked and bound.

    Whether the sampler suits the model's family and data is for the planner to say.
    """
    if not isinstance(options, Mapping):
        raise InputError(f"`options` is {options!r}, but it must be a dict of the sampler's settings.")
    if supplied.is_algorithm(sampler) or callable(sampler):
        options = check_options(supplied.plan_supplied, options, f"Sampler {supplied.NAME!r} has no option")
        return partial(supplied.plan_supplied, sampler, **options)  # type: ignore[arg-type]
    check_names("There is no sampler", [sampler], [*_PLANNERS, *PLANNERS])
    what = f"Sampler {sampler!r} has no option"
    if sampler in PLANNERS:
        return partial(plan_paper, sampler, **check_options(planner_for(sampler, model), options, what))
    if sampler == "cda":
        check_cda_options(model, options)
        return partial(plan_cda, **options)
    what = "To set options, name a sampler: 'auto' has no option" if sampler == "auto" else what
    return partial(_PLANNERS[sampler], **check_options(_PLANNERS[sampler], options, what))  # type: ignore[index]


def default_dtype() -> str:
    return "float32" if jax.default_backend() == "tpu" else "float64"


def _check_keep(keep: str | Sequence[str], model: Model) -> tuple[str, ...]:
    names, known = (keep,) if isinstance(keep, str) else tuple(keep), model.variable_names
    if not names:
        raise InputError(f"`keep` is empty. Name at least one of {', '.join(map(repr, known))}.")
    check_names("In `keep`, the model has no variable", names, known)
    return tuple(name for name in known if name in names)


def check_settings(model: Model, given: Mapping[str, Any]) -> Settings:
    """Check the keywords of `sample`, each on its own and then against each other and the model."""
    check_model(model)
    settings = Settings(**check_options(Settings, given))
    chains, superchains = settings.chains, settings.superchains
    options = {} if settings.options is None else settings.options
    find_planner(model, settings.sampler, options)
    check_count("draws × thin", settings.draws * settings.thin, least=1, most=2**31 - 2**20)
    if superchains is not None and chains % superchains:
        raise InputError(f"{chains} chains do not divide into {superchains} `superchains`. Change either number.")
    keep = None if settings.keep is None else _check_keep(settings.keep, model)
    return settings._replace(options=dict(options), keep=keep, dtype=settings.dtype or default_dtype())
