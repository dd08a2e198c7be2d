"""Sharing out a dict of priors among the coefficients and the terms that it names."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cdajax.errors import InputError, suggest
from cdajax.models.priors.coefficients import Prior
from cdajax.models.priors.scales import LKJ, GroupPrior

Shares = list[tuple[Any, np.ndarray]]

_LEVEL = re.compile(r"\[(?:(?!\]:).)*\](?=:|$)", re.DOTALL)


def term_of(name: str) -> str:
    """Return a coefficient's name without its levels: "a:x" for "a[b]:x"."""
    return _LEVEL.sub("", name)


def _spelling(term: str) -> frozenset[str]:
    return frozenset("".join(term.split()).split(":"))


def share_out(prior: Any, names: Sequence[str], scales: Sequence[str] = ()) -> tuple[Shares, dict[str, Any]]:
    """Return each prior with the positions of its coefficients, and the priors of those `scales` that are named.

    A coefficient's own name counts for more than its term's.
    """
    if not isinstance(prior, Mapping):
        return [] if prior is None else [(prior, np.arange(len(names)))], {}
    terms, places = list(map(term_of, names)), {name: place for place, name in enumerate(names)}
    spellings, owners, of_scales = list(map(_spelling, terms)), np.full(len(names), -1), {}
    items = sorted(((str(key), value) for key, value in prior.items()), key=lambda item: item[0] in places)
    claims: dict[tuple, str] = {}

    def claim(key: str, *meaning: Any) -> None:
        if claims.setdefault(meaning, key) != key:
            raise InputError(f"`prior` has both {claims[meaning]!r} and {key!r}, which are the same. Remove one.")

    for number, (key, value) in enumerate(items):
        if isinstance(value, LKJ):
            raise InputError(f"In `prior`, {key!r} has a prior for correlations. Give it as `correlation_prior`.")
        scale = next((name for name in scales if key in (name, f"sd_{name}")), None)
        own = [places[key]] if key in places else [j for j, each in enumerate(spellings) if each == _spelling(key)]
        if scale is not None and isinstance(value, GroupPrior):
            claim(key, scale)
            of_scales[scale] = value
        elif own:
            if not isinstance(value, Prior | None):
                raise InputError(
                    f"In `prior`, {key!r} is a coefficient or a fixed term, and cannot have {value!r}. Give it a prior "
                    "such as cdajax.Normal(loc, scale)."
                )
            claim(key, *own)
            owners[own] = number
        elif scale is not None:
            raise InputError(
                f"In `prior`, {key!r} has a learned standard deviation, and its prior is one on that. Give it "
                "cdajax.HalfStudentT(df, scale)."
            )
        else:
            known = list(dict.fromkeys([*terms, *scales, *names]))
            raise InputError(f"In `prior`, there is no coefficient or term {key!r}. {suggest(key, known)}")
    shares = [(value, np.flatnonzero(owners == number)) for number, (_, value) in enumerate(items)]
    return [(value, own) for value, own in shares if len(own) and value is not None], of_scales
