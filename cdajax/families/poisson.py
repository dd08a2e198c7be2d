"""Poisson rows with the log link."""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array

from cdajax.families.base import POISSON, Derivatives, Family, at_most_exponential, capped_exp, exp_remainder


def loss(eta: Array, y: Array, size: Array) -> Array:
    """Return size·e^η − yη."""
    return size * capped_exp(eta) - y * eta


def derivatives(eta: Array, y: Array, size: Array) -> Derivatives:
    mean = size * capped_exp(eta)
    return Derivatives(mean - y, mean, mean, mean)


def remainder_bound(eta: Array, y: Array, size: Array, reach: Array, degree: int = 2) -> Array:
    """The remainder is that of the exponential series, which is largest on the steep side."""
    return size * exp_remainder(eta, reach, degree)


FAMILY = Family(
    name="poisson",
    link="log",
    loss=loss,
    derivatives=derivatives,
    remainder_bound=remainder_bound,
    mean=jnp.exp,
    predictor=math.log,
    distribution=POISSON,
    has_trials=False,
    takes_exposure=True,
    cubic_bound=partial(remainder_bound, degree=3),
    log_risk_bound=at_most_exponential,
)
