"""Negative binomial rows with the log link: mean μ = e^η and variance μ + μ²/φ, where φ is the dispersion.

With u = η − log φ, a row is a logit row with y events in y + size·φ trials.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from cdajax.families import logit
from cdajax.families.base import (
    LARGEST_RATE,
    POISSON,
    Derivatives,
    Dispersion,
    Distribution,
    Family,
    Streams,
    at_most_exponential,
    exp_remainder,
)

_STIRLING_ABOVE = 50.0


def _at_most_poisson(log_dispersion: Array) -> Array:
    """Stop where a row is Poisson to every digit. Further on φ overflows and μ/φ underflows, which loses the term μ."""
    cap = math.log(jnp.finfo(jnp.result_type(log_dispersion, float)).max) / 2
    return jnp.where(log_dispersion > cap, cap, log_dispersion)


def loss(eta: Array, y: Array, size: Array, log_dispersion: Array) -> Array:
    """Return (y + size·φ)·log(1 + μ/φ) − yη, which tends to the Poisson loss as φ grows."""
    log_dispersion = _at_most_poisson(log_dispersion)
    trials = y + size * jnp.exp(log_dispersion)
    return logit.loss(eta - log_dispersion, jnp.zeros_like(y), trials) - y * eta


def derivatives(eta: Array, y: Array, size: Array, log_dispersion: Array) -> Derivatives:
    log_dispersion = _at_most_poisson(log_dispersion)
    return logit.derivatives(eta - log_dispersion, y, y + size * jnp.exp(log_dispersion))


def remainder_bound(
    eta: Array, y: Array, size: Array, reach: Array, log_dispersion: Array, dispersion_reach: Array
) -> Array:
    """Bound the remainder in (η, log φ), term by term; S is the softplus, and u moves by at most a = both reaches.

    y·S(u) is a logit row. For φ·S(u) there are two bounds. First, no derivative of S up to the third exceeds S, so
    the term grows no faster than an exponential. Second, it equals μ·Q(u) with Q = ∫₀¹ dv/(1 + v·e^u) ≤ 1. The first
    three derivatives of Q are at most min(1/4, e^u/2), and Leibniz's rule does the rest. The second bound keeps the
    fact that a rare row is nearly Poisson, whatever φ is.
    """
    u = eta - log_dispersion
    joint = reach + dispersion_reach
    log_softplus = jnp.where(u < -20, u, jnp.log(jax.nn.softplus(u)))
    as_exponential = exp_remainder(log_dispersion + log_softplus, joint + dispersion_reach)
    mixed_share = 1 - (reach / (reach + joint)) ** 3
    log_mixed = eta + jnp.minimum(u - math.log(2), -math.log(4))
    as_poisson = exp_remainder(eta, reach) + mixed_share * exp_remainder(log_mixed, reach + joint)
    return logit.remainder_bound(u, y, y, joint) + size * jnp.fmin(as_exponential, as_poisson)


def _stirling_correction(x: Array) -> Array:
    return 1 / (12 * x) - x**-3 / 360 + x**-5 / 1260


def count_loss(count: Array, log_dispersion: Array) -> Array:
    """Return −log(Γ(count + φ) / (Γ(φ)·φ^count)), by Stirling's series where the gamma functions would cancel."""
    dispersion = jnp.exp(_at_most_poisson(log_dispersion))
    is_large = dispersion > _STIRLING_ABOVE
    small, large = jnp.where(is_large, 1, dispersion), jnp.where(is_large, dispersion, _STIRLING_ABOVE)
    direct = gammaln(count + small) - gammaln(small) - count * log_dispersion
    series = (large + count - 0.5) * jnp.log1p(count / large) - count
    series += _stirling_correction(large + count) - _stirling_correction(large)
    return -jnp.where(is_large, series, direct)


def draw(streams: Streams, means: np.ndarray, trials: None, dispersion: np.ndarray) -> np.ndarray:
    factors = streams("rates").gamma(dispersion, 1 / dispersion, means.shape)
    return POISSON.draw(streams, np.minimum(means, LARGEST_RATE) * factors, trials)


FAMILY = Family(
    name="negative_binomial",
    link="log",
    loss=loss,
    derivatives=derivatives,
    remainder_bound=remainder_bound,
    mean=jnp.exp,
    predictor=math.log,
    distribution=Distribution(draw, POISSON.log_constant, excess=1),
    has_trials=False,
    takes_exposure=True,
    dispersion=Dispersion(
        count_loss=count_loss,
        log_prior=lambda log_dispersion: -jnp.logaddexp(log_dispersion, -log_dispersion),
        prior_text="half-Cauchy(0, 1)",
        draw_prior=lambda generator, count: np.abs(generator.standard_cauchy(count)),
    ),
    log_risk_bound=at_most_exponential,
)
