"""Binomial rows with the logit link."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from cdajax.families.base import BINOMIAL, Derivatives, Family, at_most_exponential, exp_remainder
from cdajax.runtime.arithmetic import log1p

# The largest next term of the softplus's series, by the degree of the expansion.
_NEXT_TERM = {2: 1 / (6 * math.sqrt(3)) / 6, 3: 1 / 8 / 24}


def _magnitude(eta: Array) -> Array:
    # The same branch as the `where` beside it at zero, so that automatic derivatives are right there too.
    return jnp.where(eta >= 0, eta, -eta)


def loss(eta: Array, y: Array, size: Array) -> Array:
    """Return size·log(1 + e^η) − yη, without cancellation in either tail."""
    return size * log1p(jnp.exp(-_magnitude(eta))) + eta * (jnp.where(eta >= 0, size, 0) - y)


def derivatives(eta: Array, y: Array, size: Array) -> Derivatives:
    odds = jnp.exp(-_magnitude(eta))
    rarer = odds / (1 + odds)
    curvature = size * rarer * (1 - rarer)
    slope = (jnp.where(eta >= 0, size, 0) - y) + size * jnp.where(eta >= 0, -rarer, rarer)
    third = curvature * jnp.where(eta >= 0, 2 * rarer - 1, 1 - 2 * rarer)
    return Derivatives(slope, curvature, third, size * rarer)


def remainder_bound(eta: Array, y: Array, size: Array, reach: Array, degree: int = 2) -> Array:
    """f‴ = f″·(1 − 2p) and f⁗ = f″·(1 − 6p(1 − p)) are within f″, which so grows by at most e^distance."""
    log_curvature = -jnp.abs(eta) - 2 * jnp.log1p(jnp.exp(-jnp.abs(eta)))
    return size * jnp.minimum(exp_remainder(log_curvature, reach, degree), _NEXT_TERM[degree] * reach ** (degree + 1))


FAMILY = Family(
    name="binomial",
    link="logit",
    loss=loss,
    derivatives=derivatives,
    remainder_bound=remainder_bound,
    mean=jax.nn.sigmoid,
    predictor=lambda mean: math.log(mean) - math.log1p(-mean),
    distribution=BINOMIAL,
    has_trials=True,
    takes_exposure=False,
    cubic_bound=partial(remainder_bound, degree=3),
    log_risk_bound=at_most_exponential,
)
