"""Which of the paper's samplers suit which model."""

from typing import Any

from cdajax.errors import InputError
from cdajax.families import FAMILIES, logit, poisson, probit
from cdajax.models.regression import Regression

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


def check_suits(name: str, model: Any) -> None:
    """Raise an error that lists the samplers for `model`, unless `name` is among them."""
    suitable = [
        other for other, families in _REGRESSIONS.items() if isinstance(model, Regression) and model.family in families
    ]
    if name not in suitable:
        raise InputError(
            f"Sampler {name!r} does not suit this {model.family.name} model with the {model.family.link} link. "
            f"The samplers that do are {', '.join(map(repr, [*_ALWAYS, *suitable]))}."
        )
