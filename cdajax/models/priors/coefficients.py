"""Priors on the coefficients: as users state them, and as kernels use them."""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array
from numpy.typing import ArrayLike

from cdajax.runtime.arrays import Leaf, matmul, namespace


@dataclass(frozen=True)
class Normal:
    """Independent normal priors, in the units of the columns as given.

    Parameters
    ----------
    loc, scale
        The means and standard deviations: one number for all coefficients, or one for each. A Series or a dict is
        matched to the coefficients by name.

    Examples
    --------
    >>> import cdajax
    >>> prior = cdajax.Normal([-6.0, 0.0], [5.0, 1.0])
    """

    loc: ArrayLike = 0.0
    scale: ArrayLike = 1.0


@dataclass(frozen=True)
class MultivariateNormal:
    """A joint normal prior, in the units of the columns as given.

    Parameters
    ----------
    loc
        The means: one number for all coefficients, or one for each. A Series or a dict is matched by name.
    precision : (p, p)
        The inverse of the covariance. It must be symmetric and positive definite. A frame is matched by name.

    Examples
    --------
    >>> import cdajax
    >>> prior = cdajax.MultivariateNormal([-6.0, 0.0], [[0.04, 0.1], [0.1, 1.0]])
    """

    loc: ArrayLike
    precision: ArrayLike


@dataclass(frozen=True)
class StudentT:
    """Independent Student-t priors, in the units of the columns as given.

    Parameters
    ----------
    df, loc, scale
        The degrees of freedom, centres and scales: one number for all coefficients, or one for each. A Series or a dict
        is matched to the coefficients by name.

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


@dataclass(frozen=True)
class Horseshoe:
    """The regularised horseshoe of Piironen and Vehtari (2017), for many columns of which few matter.

    It shrinks most coefficients to almost zero, and leaves the others nearly alone. The intercept keeps its default
    prior. As in that default, a 0/1 column is taken as it is, and any other in standard deviations.

    Parameters
    ----------
    expected
        A guess at how many coefficients are far from zero. The default is 10, or half of them if that is fewer.
    slab_scale, slab_df
        The Student-t prior of those that are.
    global_scale
        In place of `expected`: the scale of the half-Cauchy prior on the global scale.

    Examples
    --------
    >>> import cdajax
    >>> prior = cdajax.Horseshoe(expected=10)
    """

    expected: float | None = None
    slab_scale: float = 2.0
    slab_df: float = 4.0
    global_scale: float | None = None


Prior = Normal | MultivariateNormal | StudentT | Flat | Horseshoe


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

    def gaussian_at(self, x: Array) -> tuple[Array, Array]:
        """Return `gaussian` for the mean precisions given `x`."""
        return self.gaussian(self.mean_precisions(x))

    def rise(self, origin: Array, old: Array, new: Array) -> Array:
        """Return the rise in the log density from `origin` + `old` to `origin` + `new`, without rounding the sums."""
        around = self._replace(shift=self._standard(origin))
        return around.logdensity(new) - around.logdensity(old)

    def in_frame(self, center: Leaf, scale: Leaf) -> "StandardPrior":
        """Return the same prior on u, where x = center + scale @ u."""
        return StandardPrior(self.matrix @ scale, self._standard(center), self.df)
