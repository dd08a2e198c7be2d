"""A random walk along one line, which reaches a tail of any weight in a few steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from cdajax.models.rows import Leaf
from cdajax.random.noise import box_muller, open_uniform, open_uniforms

MOST_LINES_PER_STEP = 16
_LONGEST_STRIDE = 2.5


class Lines(NamedTuple):
    """The first `num_lines` rows of `directions` (k, d) are unit vectors in the calibration's whitened coordinates.

    The walk is on asinh of the distance along a line, so its steps grow with the distance from the centre. Their scale
    is random, from the share `shortest` of the longest stride up to that stride.
    """

    directions: Leaf
    num_lines: Leaf
    shortest: Leaf


def take_turns(key: Array, lines: Lines, dtype: Any) -> tuple[Array, Callable[[Array], Array]]:
    """Return how many moves a step makes, and the line of each. They start at a random one."""
    first = (open_uniform(key, (), dtype) * lines.num_lines).astype(jnp.int32)
    return jnp.minimum(lines.num_lines, MOST_LINES_PER_STEP), lambda number: (first + number) % lines.num_lines


def walk(key: Array, lines: Lines, index: Array, whitened: Array) -> tuple[Array, Array]:
    """Propose along line `index`. Return the change in `whitened`, and the log ratio of the proposal's densities."""
    radial, angular, choice = open_uniforms(key, [1, 1, 1], whitened.dtype)
    direction = jnp.asarray(lines.directions)[index]
    stride = (_LONGEST_STRIDE * lines.shortest**choice * box_muller(radial, angular))[0]
    old = direction @ whitened
    # sinh(a + stride) − sinh(a), with sinh(a) = old, in a form that keeps the digits of a short step.
    rise = 2 * old * jnp.sinh(stride / 2) ** 2 + jnp.hypot(1, old) * jnp.sinh(stride)
    return rise * direction, jnp.log(jnp.hypot(1, old + rise) / jnp.hypot(1, old))
