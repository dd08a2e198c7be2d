"""Priors on the standard deviations of group effects: as users state them, and as kernels use them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from cdajax.errors import InputError, check_names
from cdajax.runtime.arrays import Leaf, namespace


@dataclass(frozen=True)
class HalfStudentT:
    """A Student-t centred at zero and folded onto the positive numbers, for a group's standard deviation.

    Parameters
    ----------
    df, scale
        The degrees of freedom and the scale. For a slope, the scale is in the units of its coefficient.

    Examples
    --------
    >>> import cdajax
    >>> half_cauchy = cdajax.HalfStudentT(df=1, scale=0.5)
    """

    df: float = 3.0
    scale: float = 2.5


@dataclass(frozen=True)
class FlatVariance:
    """The improper uniform prior on a group's variance. Too few informative levels for it are refused.

    Examples
    --------
    >>> import cdajax
    >>> prior = cdajax.FlatVariance()
    """


@dataclass(frozen=True)
class LKJ:
    """The prior of Lewandowski, Kurowicka and Joe on the correlations of a term such as ``(1 + x|g)``.

    Parameters
    ----------
    concentration
        With 1, every correlation matrix is equally likely. A larger number favours weak correlations.

    Examples
    --------
    >>> import cdajax
    >>> prior = cdajax.LKJ(2)
    """

    concentration: float = 1.0


GroupPrior = HalfStudentT | FlatVariance


class SdPrior(NamedTuple):
    """The density σ^`power`·(1 + σ²/`knee`)^−`decay` for each term's log σ. All three have shape (terms,)."""

    power: Array
    decay: Array
    knee: Array

    def logdensities(self, log_sds: Leaf) -> Leaf:
        xp = namespace(self, log_sds)
        return self.power * log_sds - self.decay * xp.log1p(xp.exp(2 * log_sds) / self.knee)


def positive(prior: Any, field: str) -> float:
    value = getattr(prior, field)
    try:
        number = float(value) if np.ndim(value) == 0 else math.nan
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        whose = "group prior" if isinstance(prior, HalfStudentT) else type(prior).__name__
        raise InputError(f"The {whose}'s `{field}` is {value!r}, but it must be one positive, finite number.")
    return number


def _resolve_one(prior: GroupPrior | None) -> tuple[tuple[float, float, float], str]:
    if isinstance(prior, FlatVariance):
        return (2.0, 0.0, 1.0), "flat on the variance"
    if prior is not None and not isinstance(prior, HalfStudentT):
        raise InputError(
            f"`group_prior` is {prior!r}. Use cdajax.HalfStudentT(df, scale), cdajax.FlatVariance(), a dict of these "
            "by group, or None for the default."
        )
    df, scale = (positive(prior or HalfStudentT(), field) for field in ("df", "scale"))
    return (1.0, (df + 1) / 2, df * scale**2), f"half-t({df:g}, 0, {scale:g})"


def resolve_group_prior(
    prior: GroupPrior | Mapping[str, GroupPrior] | None, names: Sequence[str], others: Mapping[str, GroupPrior] = {}
) -> tuple[SdPrior, tuple[str, ...]]:
    """Return the prior of the terms called `names`, and each one's in words. Those a dict omits get the default.

    `others` were stated in another way, and count for more.
    """
    if prior is not None and not set(names) - set(others):
        raise InputError("`group_prior` is given, but the model has no groups. Add (1|g) or `groups`, or leave it out.")
    by_name = prior if isinstance(prior, Mapping) else dict.fromkeys(names, prior)
    check_names("In `group_prior`, there is no group term", by_name, names)
    resolved = [_resolve_one(others.get(name, by_name.get(name))) for name in names]
    numbers = np.reshape([numbers for numbers, _ in resolved], (-1, 3))
    return SdPrior(*numbers.T.copy()), tuple(text for _, text in resolved)
