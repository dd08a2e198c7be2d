"""Constants that repeat one value, such as the sizes of Bernoulli rows.

XLA keeps such a constant as that value, and in JAX 0.10 writes it out in full before any loop or branch that uses it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cdajax.runtime.arrays import is_traced

_LONGEST_HARMLESS = 1024


def _only_value(leaf: Any) -> Any:
    if is_traced(leaf) or np.size(leaf) <= _LONGEST_HARMLESS:
        return leaf
    values = np.asarray(leaf).reshape(-1)
    return values[0] if all((part == values[0]).all() for part in (values[:_LONGEST_HARMLESS], values)) else leaf


def without_uniform_arrays(tree: Any) -> tuple[list, Callable[[list], Any]]:
    """Return the leaves with each such array as its value, and a function that restores `tree` inside the loop."""
    leaves, structure = jax.tree.flatten(tree)
    shapes = list(map(np.shape, leaves))

    def spread(leaf: Any, shape: tuple[int, ...]) -> Any:
        return leaf if np.shape(leaf) == shape else jnp.broadcast_to(leaf, shape)

    return list(map(_only_value, leaves)), lambda leaves: jax.tree.unflatten(structure, map(spread, leaves, shapes))
