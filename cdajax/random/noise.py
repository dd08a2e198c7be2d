"""Uniform and normal noise from a Philox key, in forms that XLA compiles well."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike


def open_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draw uniforms at the midpoints of JAX's grid, so that none is 0, 1/2 or 1."""
    # Without the barrier XLA may run the generator again in every kernel that reads the uniforms.
    return jax.lax.optimization_barrier(jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2)


def box_muller(radial: Array, angular: Array) -> Array:
    """Turn two open uniforms into a standard normal.

    Normals and uniforms can then come from one call of the generator, which is one copy of it to compile.
    """
    return jnp.sqrt(-2 * jnp.log(radial)) * jnp.sin(math.pi * (angular - 0.5))
