"""Gamma draws in a fixed amount of work."""

import jax.numpy as jnp
from jax import Array

from cdajax.random.noise import box_muller, open_uniforms

TRIES = 4


def gamma_or_nan(key: Array, shape: Array) -> Array:
    """Draw Gamma(`shape`) by Marsaglia and Tsang's method, or give NaN if all its tries fail: under once in 10⁵.

    That does not depend on where a chain is, so a step that then stays put is exact.
    """
    boost, *uniforms = open_uniforms(key, [shape.size] * (1 + 3 * TRIES), shape.dtype)
    center, draws = shape + 2 / 3, jnp.full_like(shape, jnp.nan)  # for Gamma(shape + 1), which suits any shape
    for radial, angular, threshold in zip(uniforms[::3], uniforms[1::3], uniforms[2::3], strict=True):
        normal = box_muller(radial, angular)
        log_cube = 3 * jnp.log1p(normal / jnp.sqrt(9 * center))  # NaN where the cube is negative
        is_accepted = jnp.log(threshold) < normal**2 / 2 - center * (jnp.expm1(log_cube) - log_cube)
        draws = jnp.where(is_accepted, center * jnp.exp(log_cube), draws)
    return draws * boost ** (1 / shape)
