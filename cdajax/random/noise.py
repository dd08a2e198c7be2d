"""Uniform and normal noise, in forms that XLA compiles well.

Float64 noise comes from SplitMix64 (Steele, Lea and Flood, 2014), a hash of a counter that the key starts at a random
place. On a CPU, each of JAX's generators takes at least 1.7 times as long. Float32 may have no 64-bit integers, and
takes Philox on a CPU and Threefry on an accelerator.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry2x32_p
from jax.typing import DTypeLike

from cdajax.runtime.arithmetic import log, sine, stored
from cdajax.runtime.platforms import on_accelerator

_STRIDE = 0x9E3779B97F4A7C15
_ONE_BITS = 0x3FF0000000000000


def _mix(x: Array) -> Array:
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def split_mix(start: Array, first: int, count: int) -> Array:
    """Return `count` outputs of SplitMix64 with the seed `start`, after skipping `first` of them."""
    return _mix(start + np.uint64((first + 1) * _STRIDE % 2**64) + lax.iota(jnp.uint64, count) * np.uint64(_STRIDE))


def _long_words(key: Array, count: int, first: int = 0) -> Array:
    words = jax.random.key_data(key).astype(jnp.uint64)
    return split_mix(_mix((words[0] << 32) | words[-1]), first, count)  # hashed, since keys may be neighbours


def _threefry(key: Array, count: int, part: int = 0) -> tuple[Array, Array]:
    first, second = jax.random.key_data(key)
    return tuple(
        threefry2x32_p.bind(*jnp.broadcast_arrays(first, second, np.uint32(part), lax.iota(jnp.uint32, count)))
    )


def word_pairs(key: Array, count: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """Return two vectors of random 32-bit words, from the generator that suits work in `dtype`."""
    if dtype != jnp.float64 and on_accelerator():
        return _threefry(key, count)[0], _threefry(key, count, 1)[0]  # apart, each fuses with its own use
    if dtype != jnp.float64:
        high, low = jax.random.bits(key, (2, count), jnp.uint32)
        return high, low
    words = _long_words(key, count)
    return (words >> 32).astype(jnp.uint32), words.astype(jnp.uint32)


def open_uniforms(key: Array, counts: list[int], dtype: DTypeLike) -> list[Array]:
    """Draw a vector of uniforms for each of `counts`, on a grid that has none of 0, 1/2 and 1."""
    ends = np.cumsum(counts).tolist()
    if dtype != jnp.float64 and on_accelerator():
        halves = [
            half for part in range(0, len(counts), 2) for half in _threefry(key, max(counts[part : part + 2]), part)
        ]
        return [
            ((half[:count] >> 9).astype(dtype) + 0.5) * 2.0**-23 for half, count in zip(halves, counts, strict=False)
        ]
    if dtype != jnp.float64:
        return jnp.split(stored(jax.random.uniform(key, (ends[-1],), dtype) + jnp.finfo(dtype).eps / 2), ends[:-1])
    words = (_long_words(key, count, end - count) for count, end in zip(counts, ends, strict=True))
    return [lax.bitcast_convert_type((part >> 12) | np.uint64(_ONE_BITS + 1), dtype) - 1 for part in words]


def open_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return open_uniforms(key, [math.prod(shape)], dtype)[0].reshape(shape)


def box_muller(radial: Array, angular: Array) -> Array:
    """Turn two open uniforms into a standard normal."""
    return jnp.sqrt(-2 * log(radial)) * sine(math.pi * (angular - 0.5))


def normal(key: Array, count: int, dtype: DTypeLike) -> Array:
    return stored(box_muller(*open_uniforms(key, [count, count], dtype)))


class Noise(NamedTuple):
    """Four independent arrays: two of standard normals, the second without its sign, and two of open uniforms."""

    normal: Array
    magnitude: Array
    choice: Array
    threshold: Array


def _to_noise(radial: Array, angular: Array, choice: Array, threshold: Array) -> Noise:
    """Apply Box and Muller's transform, on the half of the circle where the cosine is positive."""
    radius = jnp.sqrt(-2 * log(radial))
    normal, magnitude = sine(math.pi * (angular - 0.5)), sine(math.pi * jnp.minimum(angular, 1 - angular))
    return Noise(radius * normal, radius * magnitude, choice, threshold)


def draw_noise(key: Array, long: list[int], short: Any, dtype: DTypeLike) -> tuple[list[Noise], Any]:
    """Return a `Noise` in place of each length in `long` and in the pytree `short`.

    `key` is from `fast_key`. The long ones fuse with what uses them. The short ones are cut from one stored array,
    which is quicker to compile.
    """
    lengths, structure = jax.tree.flatten(short)
    counts = [*long, sum(lengths)]
    uniforms = open_uniforms(key, 4 * counts, dtype)
    *noises, rest = (_to_noise(*uniforms[k :: len(counts)]) for k in range(len(counts)))
    rest, ends = Noise(*map(stored, rest)), np.cumsum(lengths)
    pieces = [Noise(*(part[end - length : end] for part in rest)) for length, end in zip(lengths, ends, strict=True)]
    return noises, jax.tree.unflatten(structure, pieces)
