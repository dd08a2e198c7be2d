"""One Gibbs sweep on a matched surrogate."""

import numpy as np
from jax import Array

from cdajax.calibration.matched import Calibration
from cdajax.kernels.steps import draw_gaussian, draw_prior_gaussian
from cdajax.models.priors import StandardPrior

_MOST_OUTER_ENTRIES = 2**21


def _weighted_gram(design: Array, weights: Array) -> Array:
    """Return UᵀZU. From the rows' outer products, which are loop invariant, all chains share one matrix product."""
    count, width = design.shape
    if count * width**2 > _MOST_OUTER_ENTRIES:
        return (design.T * weights) @ design
    rows, columns = np.tril_indices(width)
    places = np.empty((width, width), np.int32)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return (weights @ (design[:, rows] * design[:, columns]))[places]


def sweep(keys: list[Array], calibration: Calibration, prior: StandardPrior, whitened: Array) -> Array:
    """Draw the latents given u = `whitened` (d,), then u given them. This is reversible for the surrogate × `prior`."""
    latent_key, prior_key, gaussian_key = keys
    design, shape, tilt = calibration.design, calibration.shape, calibration.tilt
    prior_precision, prior_pull = draw_prior_gaussian(prior_key, prior, whitened)
    precision, pull = calibration.precision + prior_precision, prior_pull - calibration.gradient
    if len(shape):  # with no rows, all chains share one factorisation
        latents = calibration.latent.draw(latent_key, shape, tilt + design @ whitened)
        precision += _weighted_gram(design, latents)
        pull += (tilt * (shape * calibration.latent.mean(tilt) - latents)) @ design
    return draw_gaussian(gaussian_key, precision, pull, whitened, calibration.relaxation)
