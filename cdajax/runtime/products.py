"""Small products and sums, in forms that XLA joins with the work around them."""

from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cdajax.runtime.arrays import Leaf, matmul, namespace
from cdajax.runtime.platforms import on_accelerator

# Up to this many columns, a model is *narrow*: on an accelerator its products are written out entry by entry.
MOST_NARROW = 32
_MOST_WRITTEN_OUT_ON_A_CPU = 3
_LONGEST_JOINED_SUM = 15  # XLA puts no longer one inside another sum
# Column by column, a product takes more kernels, but is never stored for all chains and rows.
_MOST_STORED_ROWS = 8192


def is_written_out(width: int) -> bool:
    return width <= MOST_NARROW and on_accelerator()


def entries(array: Array, axis: int = 0) -> list[Array]:
    return [lax.index_in_dim(array, place, axis, keepdims=False) for place in range(array.shape[axis])]


def short_sum(terms: Array) -> Array:
    """Add up the last axis of a narrow array."""
    *shape, width = terms.shape
    if width <= _LONGEST_JOINED_SUM or not is_written_out(width):
        return terms.sum(axis=-1)
    parts = -(-width // _LONGEST_JOINED_SUM)
    terms = jnp.pad(terms, [(0, 0)] * len(shape) + [(0, -width % parts)]).reshape(*shape, parts, -1)
    return -(-terms.sum(axis=-1)).sum(axis=-1)  # the signs keep XLA from making one long sum of the two


def _by_columns(matrix: Leaf, vector: Leaf) -> Array:
    return reduce(add, (matrix[:, j] * vector[j] for j in range(len(vector))))


# Differentiating the columns one by one would make a sum over the rows for each.
_with_plain_derivative = jax.custom_jvp(_by_columns)
_with_plain_derivative.defjvps(
    lambda change, _, matrix, vector: matmul(change, vector), lambda change, _, matrix, vector: matmul(matrix, change)
)


def times(matrix: Leaf, vector: Leaf) -> Leaf:
    """Return ``matrix @ vector``, where `vector` may be a matrix too."""
    if namespace(matrix, vector) is np:
        return matrix @ vector
    if vector.ndim > 1:  # XLA then puts the rows last, where it can vectorise over them
        return matmul(vector.T, matrix.T).T
    if len(vector) and is_written_out(len(vector)):
        if len(vector) > _LONGEST_JOINED_SUM and len(matrix) > _MOST_STORED_ROWS:
            return _with_plain_derivative(jnp.asarray(matrix), jnp.asarray(vector))
        return short_sum(jnp.multiply(matrix, vector))
    if 0 < len(vector) <= _MOST_WRITTEN_OUT_ON_A_CPU:
        return _by_columns(matrix, vector)
    return matmul(matrix, vector)


def add_all(*vectors: Leaf) -> Leaf:
    """Return the sum of all entries. On an accelerator each sum is a kernel, so the vectors are first added."""
    if namespace(vectors) is np or not on_accelerator():
        return reduce(add, (vector.sum() for vector in vectors))
    longest = max(map(len, vectors))
    return reduce(add, (jnp.pad(vector, (0, longest - len(vector))) for vector in vectors)).sum()
