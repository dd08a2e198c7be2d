"""Likelihoods, one to a file, and their lookup by name."""

import copyreg
from collections.abc import Iterable
from typing import Any

from cdajax.errors import check_names
from cdajax.families import cloglog, logit, negative_binomial, poisson, probit
from cdajax.families.base import Family

# A family's usual link is the first one listed for it.
FAMILIES = (logit.FAMILY, probit.FAMILY, cloglog.FAMILY, poisson.FAMILY, negative_binomial.FAMILY)


def find_family(name: str, link: str | None, others: Iterable[object] = ()) -> Family:
    """Return the likelihood for a `family` and `link` as users write them. Bernoulli is binomial with one trial.

    Any family among `others` is known too, and is preferred.
    """
    known = [*(other for other in others if isinstance(other, Family)), *FAMILIES]
    names = ["bernoulli", *dict.fromkeys(family.name for family in known)]
    check_names("There is no family", [name], names)
    named = [family for family in known if family.name == name.replace("bernoulli", "binomial")]
    links = [family.link for family in named]
    check_names(f"Family {name!r} has no link", [] if link is None else [link], links)
    return named[0 if link is None else links.index(link)]


def _by_name(family: Family) -> Any:
    """Pickle a family as its name, so that it comes back as the same object and shares compiled programs."""
    return (find_family, (family.name, family.link)) if family in FAMILIES else (Family, tuple(vars(family).values()))


copyreg.pickle(Family, _by_name)
