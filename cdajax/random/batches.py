"""The random numbers of a move of many levels, made where they are used."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from cdajax.random.noise import open_uniforms
from cdajax.runtime.arithmetic import log, sine, stored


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
