"""Binomial rows with the complementary log-log link.

With μ = e^η, a trial with no event costs μ, and an event costs g(η) = −log(1 − e^−μ).
"""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array

from cdajax.families.base import BINOMIAL, Derivatives, Family, at_most_exponential, capped_exp, exp_remainder

_SERIES_BELOW = 0.02
_CERTAIN_ABOVE = 80.0


def loss(eta: Array, y: Array, size: Array) -> Array:
    rate = capped_exp(eta)
    is_small = rate < _SERIES_BELOW
    small = jnp.where(is_small, rate, 0)
    series = -eta + small / 2 - small**2 / 24 + small**4 / 2880 - small**6 / 181440
    direct = -jnp.log(-jnp.expm1(-jnp.where(is_small, 1, rate)))
    return (size - y) * rate + y * jnp.where(is_small, series, direct)


def derivatives(eta: Array, y: Array, size: Array) -> Derivatives:
    """With r = μ/(e^μ − 1) and m = μ + r − 1: g′ = −r, g″ = r·m and g‴ = r·(μ − m·(m + r))."""
    no_events = (size - y) * capped_exp(eta)
    rate = jnp.minimum(capped_exp(eta), _CERTAIN_ABOVE)
    is_small = rate < _SERIES_BELOW
    large = jnp.where(is_small, 1, rate)
    series = rate / 2 + rate**2 / 12 - rate**4 / 720 + rate**6 / 30240
    ratio = jnp.where(is_small, 1 - rate + series, large / jnp.expm1(large))
    excess = jnp.where(is_small, series, rate + ratio - 1)
    third = no_events + y * ratio * (rate - excess * (excess + ratio))
    flat_distance = no_events + y * jnp.where(third >= 0, rate - excess, ratio)
    return Derivatives(no_events - y * ratio, no_events + y * ratio * excess, third, flat_distance)


def remainder_bound(eta: Array, y: Array, size: Array, reach: Array, degree: int = 2) -> Array:
    """The product formula for sinh gives g = −η + μ/2 − Σₖ log(1 + μ²/4π²k²).

    Each term of the sum is a softplus of 2η, whose third derivative is at most 8μ²/4π²k², and whose fourth is at most
    twice that. So |g‴| ≤ μ/2 + μ²/3 and |g⁗| ≤ μ/2 + 2μ²/3.
    """
    return (size - y / 2) * exp_remainder(eta, reach, degree) + y / 24 * exp_remainder(2 * eta, 2 * reach, degree)


FAMILY = Family(
    name="binomial",
    link="cloglog",
    loss=loss,
    derivatives=derivatives,
    remainder_bound=remainder_bound,
    mean=lambda eta: -jnp.expm1(-jnp.exp(eta)),
    predictor=lambda mean: math.log(-math.log1p(-mean)),
    distribution=BINOMIAL,
    has_trials=True,
    takes_exposure=True,
    cubic_bound=partial(remainder_bound, degree=3),
    log_risk_bound=at_most_exponential,
)
