"""Binomial rows with the probit link.

A trial with no event costs g(u) = −log Φ(−u) at u = η, and an event costs g(−η). The slope of g is the normal hazard
h, and its curvature is w = h·(h − u).
"""

import math
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from scipy.special import log_ndtr

from cdajax.families.base import BINOMIAL, Derivatives, Family, exp_remainder

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _tail(distance: Array) -> tuple[Array, Array, Array, Array]:
    """Return Φ(−a), whether it nears underflow, a kept in the far range, and 1 − a·Φ(−a)/φ(a) by its series there."""
    switch = 25.0 if distance.dtype == jnp.float64 else 10.0
    is_far = distance > switch
    far = jnp.where(is_far, distance, switch)
    shortfall = jnp.zeros_like(far)
    for odd in range(15, 0, -2):
        shortfall = odd * far**-2 * (1 - shortfall)
    return 0.5 * lax.erfc(distance / math.sqrt(2)), is_far, far, shortfall


def loss(eta: Array, y: Array, size: Array) -> Array:
    """Return −y·log Φ(η) − (size − y)·log Φ(−η), from one error function."""
    tail, is_far, far, shortfall = _tail(jnp.where(eta >= 0, eta, -eta))
    log_tail = jnp.log(jnp.where(is_far, (1 - shortfall) / far, tail))
    log_tail -= jnp.where(is_far, far**2 / 2 + _LOG_ROOT_TWO_PI, 0)
    unlikely, likely = jnp.where(eta >= 0, size - y, y), jnp.where(eta >= 0, y, size - y)
    return -unlikely * log_tail - likely * jnp.log1p(-tail)


def _hazards(distance: Array) -> tuple[Array, Array]:
    """Return h(a) − a and h(−a), for a ≥ 0."""
    tail, is_far, far, shortfall = _tail(distance)
    density = jnp.exp(-(distance**2) / 2 - _LOG_ROOT_TWO_PI)
    excess = jnp.where(is_far, far * shortfall / (1 - shortfall), density / jnp.where(is_far, 1, tail) - distance)
    return excess, density / (1 - tail)


def derivatives(eta: Array, y: Array, size: Array) -> Derivatives:
    sign = jnp.where(eta >= 0, 1, -1)
    distance = sign * eta
    excess, flat = _hazards(distance)
    steep = distance + excess
    unlikely, likely = jnp.where(eta >= 0, size - y, y), jnp.where(eta >= 0, y, size - y)
    unlikely, likely = unlikely * steep, likely * flat
    third = unlikely * (excess * (steep + excess) - 1) - likely * ((flat + distance) * (2 * flat + distance) - 1)
    curvature = unlikely * excess + likely * (flat + distance)
    return Derivatives(sign * (unlikely - likely), curvature, sign * third, unlikely + likely)


def _log_curvature(u: Array) -> Array:
    excess, flat = _hazards(jnp.abs(u))
    left = jnp.minimum(u, 0)
    on_flat_side = -(left**2) / 2 - _LOG_ROOT_TWO_PI + jnp.log((flat - left) / ndtr(-left))
    return jnp.where(u >= 0, jnp.log((jnp.abs(u) + excess) * excess), on_flat_side)


def _trial_bound(u: Array, reach: Array) -> Array:
    """Bound the remainder of g, in two ways.

    A standard normal cut off below u has variance 1 − w and third cumulant g‴ ≥ 0. It is log-concave, so its skewness
    is at most 2: g‴ ≤ 2(1 − w)^(3/2), which falls as u rises. That is the first bound.

    For u ≥ 0, w ≥ 2/π, so the first bound gives g‴/w ≤ 0.7. For u ≤ 0, w ≤ 2/π and h ≤ 0.8, so
    g‴/w = −u + 2h − h/w ≤ −u + 0.35. Hence w grows at a rate of at most 0.7 + max(−u, 0). That is the second.
    """
    variance = jnp.maximum(-jnp.expm1(_log_curvature(u - reach)), jnp.finfo(u.dtype).eps)
    rate = 0.7 + jnp.maximum(reach - u, 0)
    return jnp.minimum(variance**1.5 * reach**3 / 3, exp_remainder(_log_curvature(u), rate * reach) / rate**2)


def remainder_bound(eta: Array, y: Array, size: Array, reach: Array) -> Array:
    return (size - y) * _trial_bound(eta, reach) + y * _trial_bound(-eta, reach)


def log_risk_bound(eta: np.ndarray) -> np.ndarray:
    """Return log g. The hazard is log-concave, since (log h)″ = w − 1, and so is its integral."""
    return np.where(eta < -30, log_ndtr(eta), np.log(-log_ndtr(-np.maximum(eta, -30))))


FAMILY = Family(
    name="binomial",
    link="probit",
    loss=loss,
    derivatives=derivatives,
    remainder_bound=remainder_bound,
    mean=ndtr,
    predictor=NormalDist().inv_cdf,
    distribution=BINOMIAL,
    has_trials=True,
    takes_exposure=False,
    log_risk_bound=log_risk_bound,
)
