"""All the random numbers of a sweep, from one call of the generator."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

# Taylor's series of sin(x)/x in x², which is exact to rounding for |x| ≤ π/2. The built-in sine is not vectorised.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


class Noise(NamedTuple):
    """Four independent arrays: two of standard normals, the second without its sign, and two of uniforms."""

    normal: Array
    magnitude: Array
    choice: Array
    threshold: Array


def _open_uniforms(key: Array, count: int, dtype: DTypeLike) -> tuple[Array, ...]:
    """Draw four arrays of midpoints of a grid: 2³² cells in float64, and 2²³ in float32."""
    if dtype == jnp.float64:
        bits = lax.optimization_barrier(jax.random.bits(key, (2, count), jnp.uint64))
        halves = [half.astype(jnp.uint32) for row in bits for half in (row, row >> 32)]
        return tuple((half.astype(dtype) + 0.5) * 2.0**-32 for half in halves)
    bits = lax.optimization_barrier(jax.random.bits(key, (4, count), jnp.uint32))
    return tuple(((row >> 9).astype(dtype) + 0.5) * 2.0**-23 for row in bits)


def _sine(x: Array) -> Array:
    series = jnp.zeros_like(x)
    for coefficient in reversed(_SINE):
        series = series * x**2 + coefficient
    return x * series


def draw_noise(key: Array, sizes: Any, dtype: DTypeLike) -> Any:
    """Return the pytree of integers `sizes` with a `Noise` of that length in place of each. `key` is a Philox key."""
    lengths, structure = jax.tree.flatten(sizes)
    radial, angular, choice, threshold = _open_uniforms(key, sum(lengths), dtype)
    # Box and Muller's transform, on the half of the circle where the cosine is positive.
    radius = jnp.sqrt(-2 * lax.optimization_barrier(jnp.log(radial)))
    sine, cosine = _sine(math.pi * (angular - 0.5)), _sine(math.pi * jnp.minimum(angular, 1 - angular))
    pool = Noise(radius * sine, radius * cosine, choice, threshold)
    ends = np.cumsum(lengths)
    pieces = [Noise(*(part[end - length : end] for part in pool)) for length, end in zip(lengths, ends, strict=True)]
    return structure.unflatten(pieces)
