"""What a likelihood must provide, and the pieces that several likelihoods share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from cdajax.runtime.forks import check_not_forked


class Derivatives(NamedTuple):
    """The derivatives of a row's loss f in its linear predictor.

    `slope`, `curvature` and `third` are f′, f″ and f‴. `flat_distance` is how far f′ is from its limit on the side
    where f″ dies away. It only shapes proposals, so an error in it costs speed and never exactness.
    """

    slope: Array
    curvature: Array
    third: Array
    flat_distance: Array


LARGEST_RATE = 1e18  # a larger count would not fit in 64 bits

Streams = Callable[[str], np.random.Generator]


class Distribution(NamedTuple):
    """How outcomes fall about their `means` (rows, draws), on the host. A `dispersion` has shape (draws,).

    Attributes
    ----------
    draw
        ``(streams, means, trials, *dispersion)``: random outcomes. `trials` (rows,) may be None. Each call of a
        generator takes a stream of its own name, so that blocks of rows of any size give the same draws.
    log_constant
        ``(y, size)``, elementwise: what the family's losses leave out of the log probability of `y`.
    excess
        The c for which one trial or row has the variance μ + cμ², or with a dispersion φ, μ + cμ²/φ.
    """

    draw: Callable[..., np.ndarray]
    log_constant: Callable[[np.ndarray, np.ndarray], np.ndarray]
    excess: float


def _draw_binomial(streams: Streams, means: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
    if trials is None:
        return (streams("counts").random(means.shape) < means).astype(np.int64)
    return streams("counts").binomial(trials.astype(np.int64)[:, None], means)


def _log_choose(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.where((y > 0) & (y < size), -np.log1p(size) - special.betaln(size - y + 1, y + 1), 0)


def _draw_poisson(streams: Streams, means: np.ndarray, trials: None) -> np.ndarray:
    return streams("counts").poisson(np.minimum(means, LARGEST_RATE))


def _less_log_factorial(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return -special.gammaln(y + 1)


BINOMIAL, POISSON = Distribution(_draw_binomial, _log_choose, -1), Distribution(_draw_poisson, _less_log_factorial, 0)


@dataclass(frozen=True)
class Dispersion:
    """A positive parameter that all rows share. It is sampled, and passed to every function, as its logarithm.

    Attributes
    ----------
    count_loss
        ``(count, log_dispersion)``: the part of one observation's loss that does not involve its linear predictor.
    log_prior
        ``(log_dispersion)``: the prior's log density on the log scale.
    prior_text, draw_prior
        The prior in words, and ``(generator, count)``: draws from it, on the natural scale.
    """

    count_loss: Callable[[Array, Array], Array]
    log_prior: Callable[[Array], Array]
    prior_text: str
    draw_prior: Callable[[np.random.Generator, int], np.ndarray]


@dataclass(frozen=True)
class Family:
    """A likelihood, as elementwise functions of a row.

    A row has a linear predictor `eta`, a total `y` of events and a `size`: its trials times its weight, or its weight
    alone for counts. Every loss is linear in (`y`, `size`), so rows with equal `eta` add up to one row, and a row with
    ``y = size = 0`` contributes nothing. A family with a `dispersion` takes its logarithm as a further argument.

    Attributes
    ----------
    loss
        ``(eta, y, size)``: the negative log likelihood f, convex in `eta`, without constants.
    derivatives
        ``(eta, y, size)``: see `Derivatives`.
    remainder_bound
        ``(eta, y, size, reach)``: a number c such that f differs from its quadratic expansion at `eta` by at most c·s³
        within s·`reach` of `eta`, for every s ≤ 1. With a dispersion, its logarithm and that logarithm's reach follow.
    mean, predictor
        The inverse link and the link.
    has_trials
        Whether `y` is bounded by `size`.
    takes_exposure
        Whether adding log(exposure) to `eta` scales a rate.
    cubic_bound
        Optional. As `remainder_bound`, for the cubic expansion and c·s⁴. The accept can then read fewer rows.
    log_risk_bound
        Optional. ``(eta)``, on the host: a rising, concave function that is at least the log of the loss of a row of
        size 1 with no event, at any dispersion. With it, a step can leave most such rows out.
    """

    name: str
    link: str
    loss: Callable[..., Array]
    derivatives: Callable[..., Derivatives]
    remainder_bound: Callable[..., Array]
    mean: Callable[[Array], Array]
    predictor: Callable[[float], float]
    distribution: Distribution
    has_trials: bool
    takes_exposure: bool
    dispersion: Dispersion | None = None
    cubic_bound: Callable[..., Array] | None = None
    log_risk_bound: Callable[[np.ndarray], np.ndarray] | None = None

    def response(self, eta: np.ndarray) -> np.ndarray:
        """Return `mean` on the host: the probability of an event in one trial, or the expected count."""
        return _in_float64(self.mean, eta)

    def log_probability(self, eta: np.ndarray, y: np.ndarray, size: np.ndarray, *extra: np.ndarray) -> np.ndarray:
        """Return the log probability of `y` on the host, with the constants that the loss leaves out."""
        value = self.distribution.log_constant(y, size) - _in_float64(self.loss, eta, y, size, *extra)
        return value if self.dispersion is None else value - _in_float64(self.dispersion.count_loss, y, *extra)


def _in_float64(function: Callable[..., Array], *arrays: np.ndarray) -> np.ndarray:
    check_not_forked()
    with jax.enable_x64(True):
        return np.asarray(jax.jit(function)(*arrays))


def at_most_exponential(eta: np.ndarray) -> np.ndarray:
    """The `Family.log_risk_bound` of a loss that is at most e^η."""
    return eta


def capped_exp(x: Array) -> Array:
    """Return exp(x), held just below overflow so that a row of size zero gives 0 and not NaN."""
    cap = 0.98 * math.log(jnp.finfo(jnp.result_type(x, float)).max)
    return jnp.exp(jnp.where(x > cap, cap, x))


def exp_remainder(log_scale: Array, reach: Array, degree: int = 2) -> Array:
    """Bound exp(`log_scale`) times eᵗ less its Taylor polynomial of this `degree`, at t = `reach`.

    This is the largest Taylor remainder of a loss whose next derivative is within exp(`log_scale` + distance). The
    scale comes as a logarithm because an outlier pairs a scale that underflows with a reach that overflows.
    """
    # Below 1/2 the difference cancels, and a geometric series dominates its power series.
    near = jnp.minimum(reach, 0.5)
    series = capped_exp(log_scale) * near ** (degree + 1) / (math.factorial(degree + 1) * (1 - near / (degree + 2)))
    share = 1 - jnp.exp(-reach) * sum(reach**k / math.factorial(k) for k in range(degree + 1))
    return jnp.where(reach < 0.5, series, capped_exp(log_scale + reach) * share)
