"""Priors on the coefficients: as users state them, and as kernels use them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from cdajax.errors import InputError
from cdajax.runtime.arrays import Leaf, matmul, namespace
from cdajax.terms.scaling import Scaling

_INTERCEPT_SCALE = 10.0
_SLOPE_SCALE = 2.5


@dataclass(frozen=True)
class Normal:
    """Independent normal priors, in the units of the columns as given.

    Parameters
    ----------
    loc, scale
        The means and standard deviations: one number for all coefficients, or one for each.

    Examples
    --------
    >>> import cdajax
    >>> prior = cdajax.Normal([-6.0, 0.0], [5.0, 1.0])
    """

    loc: ArrayLike = 0.0
    scale: ArrayLike = 1.0


@dataclass(frozen=True)
class StudentT:
    """Independent Student-t priors, in the units of the columns as given.

    Parameters
    ----------
    df, loc, scale
        The degrees of freedom, centres and scales: one number for all coefficients, or one for each.

    Examples
    --------
    >>> import cdajax
    >>> prior = cdajax.StudentT(3, 0.0, 2.5)
    """

    df: ArrayLike
    loc: ArrayLike = 0.0
    scale: ArrayLike = 1.0


@dataclass(frozen=True)
class Flat:
    """The improper uniform prior. Data that would leave the posterior improper are refused.

    Examples
    --------
    >>> import cdajax
    >>> prior = cdajax.Flat()
    """


Prior = Normal | StudentT | Flat


class StandardPrior(NamedTuple):
    """A prior under which the entries of ``matrix @ x + shift`` are independent and standard.

    They are normal where `df` is None, and Student-t otherwise. A flat prior has a matrix of zeros. A Student-t is a
    normal whose precision has a gamma distribution, so given those precisions every prior here is Gaussian.
    """

    matrix: Leaf
    shift: Leaf
    df: Leaf | None

    def _standard(self, x: Array) -> Array:
        return matmul(self.matrix, x) + self.shift

    def logdensity(self, x: Array) -> Array:
        squares = self._standard(x) ** 2
        if self.df is None:
            return -0.5 * squares.sum()
        return -0.5 * ((self.df + 1) * namespace(squares).log1p(squares / self.df)).sum()

    def mean_precisions(self, x: Array) -> Array:
        """Return the mean of the mixing precisions given `x`."""
        if self.df is None:
            return namespace(self, x).ones_like(self.shift)
        return (self.df + 1) / (self.df + self._standard(x) ** 2)

    def gaussian(self, precisions: Leaf) -> tuple[Array, Array]:
        """Return (P, m) of the log density mᵀx − xᵀPx/2 that holds given the mixing precisions."""
        weighted = self.matrix.T * precisions
        return weighted @ self.matrix, -weighted @ self.shift

    def rise(self, origin: Array, old: Array, new: Array) -> Array:
        """Return the rise in the log density from `origin` + `old` to `origin` + `new`, without rounding the sums."""
        around = self._replace(shift=self._standard(origin))
        return around.logdensity(new) - around.logdensity(old)

    def in_frame(self, center: Leaf, scale: Leaf) -> "StandardPrior":
        """Return the same prior on u, where x = center + scale @ u."""
        return StandardPrior(self.matrix @ scale, self._standard(center), self.df)


def _per_coefficient(prior: Prior, field: str, names: tuple[str, ...]) -> np.ndarray:
    value = getattr(prior, field)
    try:
        values = np.broadcast_to(np.asarray(value, dtype=float), (len(names),))
    except (TypeError, ValueError):
        raise InputError(
            f"The prior's `{field}` is {value!r}, but it must be one number, or one for each of the {len(names)} "
            f"coefficients: {', '.join(names)}."
        ) from None
    is_valid = np.isfinite(values) & ((values > 0) | (field == "loc"))
    if not is_valid.all():
        first = int(np.argmin(is_valid))
        rule = "finite" if field == "loc" else "positive and finite"
        raise InputError(f"The prior's `{field}` is {values[first]:g} for `{names[first]}`, but it must be {rule}.")
    return values


def resolve_prior(prior: Prior | None, scaling: Scaling, names: tuple[str, ...]) -> tuple[StandardPrior, list[str]]:
    """Return the prior on the standardised coefficients, and each coefficient's prior in words."""
    count = len(names)
    df = None
    if prior is None:
        scale = np.where(np.arange(count) == scaling.intercept, _INTERCEPT_SCALE, _SLOPE_SCALE)
        matrix, shift = np.diag(1 / scale), np.zeros(count)
        texts = [f"Normal(0, {value:.3g})" for value in scale / np.abs(scaling.scale)]
        if scaling.intercept is not None and count > 1:
            texts[scaling.intercept] += " at centred predictors"
    elif isinstance(prior, Flat):
        matrix, shift, texts = np.zeros((count, count)), np.zeros(count), ["flat"] * count
    elif isinstance(prior, Normal | StudentT):
        loc, scale = (_per_coefficient(prior, field, names) for field in ("loc", "scale"))
        matrix, shift = scaling.to_user() / scale[:, None], -loc / scale
        df = _per_coefficient(prior, "df", names).copy() if isinstance(prior, StudentT) else None
        table = np.column_stack([loc, scale] if df is None else [df, loc, scale])
        texts = [f"{type(prior).__name__}({', '.join(f'{value:g}' for value in row)})" for row in table]
    else:
        raise InputError(
            f"`prior` is {prior!r}. Use cdajax.Normal(loc, scale), cdajax.StudentT(df, loc, scale), cdajax.Flat(), "
            "or None for the default."
        )
    return StandardPrior(matrix, shift, df), texts
