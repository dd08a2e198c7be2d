"""Calibrated data augmentation for one term: given the rest, its levels are independent, and each accepts alone."""

import jax.numpy as jnp
from jax import Array

from cdajax.arithmetic import inverse_root, stored
from cdajax.calibration.mixed import Surrogate
from cdajax.kernels.mixed.noise import Noise
from cdajax.kernels.mixed.point import Point
from cdajax.kernels.steps import acceptance_probability
from cdajax.models.mixed import Mixed
from cdajax.random.inverse_gaussian import tilt_root, tilted_inverse_gaussian
from cdajax.random.noise import box_muller, open_uniforms
from cdajax.random.streams import substream

_SHORTEST_STEP = 1e-2


def propose(
    noise: Noise, surrogate: Surrogate, tilt: Array, effects: Array, prior_precision: Array, relaxation: Array | float
) -> Array:
    """Run a Gibbs sweep on each level's surrogate, and return the changes in the effects.

    The normal draw has correlation `relaxation` with the current effect, as in `cdajax.kernels.steps.draw_gaussian`.
    """
    latent = tilted_inverse_gaussian(noise.magnitude, noise.choice, surrogate.shape, tilt_root(tilt))
    sd = inverse_root(latent * surrogate.gain**2 + prior_precision)
    slope = latent * surrogate.gain * tilt + surrogate.linear + prior_precision * effects
    return sd * ((1 - relaxation**2) ** 0.5 * noise.normal - (1 - relaxation) * sd * slope)


def surrogate_change(surrogate: Surrogate, tilt: Array, change: Array) -> Array:
    """Return the rise in each level's surrogate loss, with the difference of roots written so as not to cancel."""
    moved = tilt + surrogate.gain * change
    lean = (tilt + moved) / (tilt_root(tilt) + tilt_root(moved))
    return change * (surrogate.shape * surrogate.gain * lean / 2 + surrogate.linear)


def _accept_levels(
    threshold: Array, model: Mixed, k: int, point: Point, change: Array, log_factor: Array
) -> tuple[Point, Array]:
    """Accept each level's `change` by its likelihood ratio times exp(`log_factor`)."""
    term, (theta, _, effects) = model.terms[k], point.unknowns
    losses = model.losses(point.eta + term.predictor(change), theta)
    probability = acceptance_probability(log_factor - term.by_level(losses - point.losses))

    change = stored(jnp.where(threshold < probability, change, 0))
    unknowns = point.unknowns._replace(effects=(*effects[:k], effects[k] + change, *effects[k + 1 :]))
    losses = jnp.where(term.by_row(change) != 0, losses, point.losses)
    return Point(unknowns, point.eta + term.predictor(change), losses), probability


def update_levels(
    noise: Noise, model: Mixed, k: int, surrogate: Surrogate, point: Point, relaxation: Array | float
) -> tuple[Point, Array]:
    """Update the effects of term `k`. Return the new point, and each level's acceptance probability."""
    term, (_, log_sds, effects) = model.terms[k], point.unknowns
    tilt = surrogate.intercept + term.by_level(surrogate.shares * point.eta)
    change = stored(propose(noise, surrogate, tilt, effects[k], jnp.exp(-2 * log_sds[k]), relaxation))
    return _accept_levels(noise.threshold, model, k, point, change, surrogate_change(surrogate, tilt, change))


def walk_levels(key: Array, model: Mixed, point: Point) -> Point:
    """Give every level a random-walk step, on a random scale up to twice its term's σ. This needs no calibration."""
    for k, term in enumerate(model.terms):
        radial, angular, choice, threshold = open_uniforms(substream(key, k), [term.count] * 4, point.eta.dtype)
        sd, effects = jnp.exp(point.unknowns.log_sds[k]), point.unknowns.effects[k]
        change = stored(2 * sd * _SHORTEST_STEP**choice * box_muller(radial, angular))
        point, _ = _accept_levels(threshold, model, k, point, change, -change * (effects + change / 2) / sd**2)
    return point
