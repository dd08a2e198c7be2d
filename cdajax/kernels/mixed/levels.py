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


def update_levels(
    noise: Noise, model: Mixed, k: int, surrogate: Surrogate, point: Point, relaxation: Array | float
) -> tuple[Point, Array]:
    """Update the effects of term `k`. Return the new point, and each level's acceptance probability."""
    term, (theta, log_sds, effects) = model.terms[k], point.unknowns
    tilt = surrogate.intercept + term.by_level(surrogate.shares * point.eta)
    change = stored(propose(noise, surrogate, tilt, effects[k], jnp.exp(-2 * log_sds[k]), relaxation))

    losses = model.losses(point.eta + term.predictor(change), theta)
    log_ratio = surrogate_change(surrogate, tilt, change) - term.by_level(losses - point.losses)
    probability = acceptance_probability(log_ratio)

    change = stored(jnp.where(noise.threshold < probability, change, 0))
    unknowns = point.unknowns._replace(effects=(*effects[:k], effects[k] + change, *effects[k + 1 :]))
    losses = jnp.where(term.by_row(change) != 0, losses, point.losses)
    return Point(unknowns, point.eta + term.predictor(change), losses), probability
