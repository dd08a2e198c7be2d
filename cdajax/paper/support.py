"""Which of the paper's samplers suit which model."""

from cdajax.errors import InputError
from cdajax.families import FAMILIES, logit, poisson, probit
from cdajax.models.model import Model, check_model
from cdajax.runtime.forks import check_not_forked

_ALWAYS = ("auto", "cda", "nuts")
_BINARY = (logit.FAMILY, probit.FAMILY)
_AUGMENTED = (*_BINARY, poisson.FAMILY)

_REGRESSIONS = {
    "paper_cda": _AUGMENTED,
    "paper_cda_optimized": _AUGMENTED,
    "approximate_cda_gibbs": _AUGMENTED,
    "approximate_subsampled_cda": (logit.FAMILY,),
    "approximate_subsampled_da": (logit.FAMILY,),
    "da": _BINARY,
    "px_da": (probit.FAMILY,),
    "approximate_nb_da": (poisson.FAMILY,),
    "scaled_da": _BINARY,
    "metropolis": FAMILIES,
}
_SITES = {"paper_cda": (logit.FAMILY, poisson.FAMILY), "da": (logit.FAMILY,), "approximate_nb_da": (poisson.FAMILY,)}


def _shape_fault(model: Model) -> str | None:
    """Say how `model` differs from the paper's mixed models, if it does."""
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
    check_not_forked()
    check_model(model)
    is_mixed = bool(model.groups)
    fault = _shape_fault(model) if is_mixed else None
    table = {} if fault else _SITES if is_mixed else _REGRESSIONS
    suitable = [other for other, families in table.items() if model.family in families]
    if name in suitable:
        return
    what = f"this {'mixed ' * is_mixed}{model.family.name} model with the {model.family.link} link"
    if fault:
        what = f"this model: the paper's mixed models have one random intercept, with one level per row, but {fault}"
    listing = ", ".join(map(repr, [*_ALWAYS, *suitable]))
    raise InputError(f"Sampler {name!r} does not suit {what}. The samplers that do are {listing}.")
