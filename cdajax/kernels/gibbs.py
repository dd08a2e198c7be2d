"""One Gibbs sweep on a matched surrogate."""

import jax
from jax import Array

from cdajax.calibration.matched import Calibration
from cdajax.kernels.steps import draw_gaussian, draw_prior_gaussian


def _weighted_gram(design: Array, weights: Array) -> Array:
    return (design.T * weights) @ design


def sweep(key: Array, calibration: Calibration, whitened: Array) -> Array:
    """Draw the latents given u = `whitened` (d,), then u given the latents. This is reversible for the surrogate."""
    latent_key, prior_key, gaussian_key = jax.random.split(key, 3)
    design, shape, tilt = calibration.design, calibration.shape, calibration.tilt
    latents = calibration.latent.draw(latent_key, shape, tilt + design @ whitened)
    prior_precision, prior_pull = draw_prior_gaussian(prior_key, calibration.prior, whitened)

    precision = _weighted_gram(design, latents) + calibration.precision + prior_precision
    pull = (tilt * (shape * calibration.latent.mean(tilt) - latents)) @ design - calibration.gradient + prior_pull
    return draw_gaussian(gaussian_key, precision, pull, whitened, calibration.relaxation)
