"""The random numbers of a sweep, made where they are used.

A level's update needs four of them and little else, so JAX's generators would take most of its time. In float64 they
come from SplitMix64 (Steele, Lea and Flood, 2014), a hash of a counter that the step's key starts at a random place.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from cdajax.kernels.mixed.arithmetic import log, sine, stored
from cdajax.random.noise import open_uniform
from cdajax.random.streams import substream

_STRIDE = 0x9E3779B97F4A7C15
_ONE_BITS = 0x3FF0000000000000


class Noise(NamedTuple):
    """Four independent arrays: two of standard normals, the second without its sign, and two of open uniforms."""

    normal: Array
    magnitude: Array
    choice: Array
    threshold: Array


def split_mix(start: Array, first: int, count: int) -> Array:
    """Return `count` outputs of SplitMix64 with the seed `start`, after skipping `first` of them."""
    x = start + np.uint64((first + 1) * _STRIDE % 2**64) + lax.iota(jnp.uint64, count) * np.uint64(_STRIDE)
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def _to_uniform(bits: Array) -> Array:
    return lax.bitcast_convert_type((bits >> 12) | np.uint64(_ONE_BITS + 1), jnp.float64) - 1


def _to_noise(radial: Array, angular: Array, choice: Array, threshold: Array) -> Noise:
    """Apply Box and Muller's transform, on the half of the circle where the cosine is positive."""
    radius = jnp.sqrt(-2 * log(radial))
    normal, magnitude = sine(math.pi * (angular - 0.5)), sine(math.pi * jnp.minimum(angular, 1 - angular))
    return Noise(radius * normal, radius * magnitude, choice, threshold)


def draw_noise(key: Array, number: Array, long: list[int], short: Any, dtype: DTypeLike) -> tuple[list[Noise], Any]:
    """Return a `Noise` in place of each length in `long` and in the pytree `short`, for sweep `number` of a step.

    `key` is from `fast_key`. The long ones fuse with what uses them. The short ones are cut from one stored array,
    which is quicker to compile.
    """
    lengths, structure = jax.tree.flatten(short)
    counts = [*long, sum(lengths)]
    total = sum(counts)
    if dtype == jnp.float64:
        high, low = jax.random.key_data(key).astype(jnp.uint64)
        start = ((high << 32) | low) + jnp.uint64(number) * np.uint64(4 * total * _STRIDE % 2**64)
        uniforms = lambda first, count: _to_uniform(split_mix(start, first, count))  # noqa: E731
    else:
        pool = stored(open_uniform(substream(key, number), (4 * total,), dtype))
        uniforms = lambda first, count: pool[first : first + count]  # noqa: E731

    firsts = [sum(counts[:k]) for k in range(len(counts))]
    *noises, rest = (
        _to_noise(*(uniforms(first + j * total, count) for j in range(4)))
        for first, count in zip(firsts, counts, strict=True)
    )
    rest, ends = Noise(*map(stored, rest)), np.cumsum(lengths)
    pieces = [Noise(*(part[end - length : end] for part in rest)) for length, end in zip(lengths, ends, strict=True)]
    return noises, jax.tree.unflatten(structure, pieces)
