"""Binomial rows with the logit link."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from cdajax.families.base import Derivatives, Family, exp_remainder

_LARGEST_THIRD = 1 / (6 * math.sqrt(3))


def _magnitude(eta: Array) -> Array:
    # The same branch as the `where` beside it at zero, so that automatic derivatives are right there too.
    return jnp.where(eta >= 0, eta, -eta)


def loss(eta: Array, y: Array, size: Array) -> Array:
    """Return size·log(1 + e^η) − yη, without cancellation in either tail."""
    return size * jnp.log1p(jnp.exp(-_magnitude(eta))) + eta * jnp.where(eta >= 0, size - y, -y)


def derivatives(eta: Array, y: Array, size: Array) -> Derivatives:
    odds = jnp.exp(-_magnitude(eta))
    rarer = odds / (1 + odds)
    curvature = size * rarer * (1 - rarer)
    slope = jnp.where(eta >= 0, (size - y) - size * rarer, size * rarer - y)
    third = curvature * jnp.where(eta >= 0, 2 * rarer - 1, 1 - 2 * rarer)
    return Derivatives(slope, curvature, third, size * rarer)


def remainder_bound(eta: Array, y: Array, size: Array, reach: Array) -> Array:
    """|f‴| ≤ f″, so f″ grows by at most e^distance; and |f‴| ≤ size/(6√3) everywhere."""
    log_curvature = -jnp.abs(eta) - 2 * jnp.log1p(jnp.exp(-jnp.abs(eta)))
    return size * jnp.minimum(exp_remainder(log_curvature, reach), _LARGEST_THIRD * reach**3 / 6)


FAMILY = Family(
    name="binomial",
    link="logit",
    loss=loss,
    derivatives=derivatives,
    remainder_bound=remainder_bound,
    mean=jax.nn.sigmoid,
    predictor=lambda mean: math.log(mean) - math.log1p(-mean),
    has_trials=True,
    takes_exposure=False,
)
