"""Likelihoods, one to a file, and their lookup by name."""

import copyreg
from typing import Any

from cdajax.errors import InputError, suggest
from cdajax.families import cloglog, logit, negative_binomial, poisson, probit
from cdajax.families.base import Family

# A family's usual link is the first one listed for it.
FAMILIES = (logit.FAMILY, probit.FAMILY, cloglog.FAMILY, poisson.FAMILY, negative_binomial.FAMILY)


def find_family(name: str, link: str | None) -> Family:
    """Return the likelihood for a `family` and `link` as users write them. Bernoulli is binomial with one trial."""
    names = ["bernoulli", *dict.fromkeys(family.name for family in FAMILIES)]
    if name not in names:
        raise InputError(f"There is no family {name!r}. {suggest(name, names)}")
    by_link = {family.link: family for family in FAMILIES if family.name == name.replace("bernoulli", "binomial")}
    if link is None:
        return next(iter(by_link.values()))
    if link not in list(by_link):
        raise InputError(f"Family {name!r} has no link {link!r}. {suggest(link, by_link)}")
    return by_link[link]


def _by_name(family: Family) -> Any:
    """Pickle a family as its name, so that it comes back as the same object and shares compiled programs."""
    return (find_family, (family.name, family.link)) if family in FAMILIES else (Family, tuple(vars(family).values()))


copyreg.pickle(Family, _by_name)
