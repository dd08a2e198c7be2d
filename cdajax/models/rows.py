"""The rows of a regression, and passes over them that hold one block at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

# An array in a pytree that is built from NumPy arrays on the host, and holds JAX arrays once it is traced.
Leaf: TypeAlias = Any


class Rows(NamedTuple):
    """n rows, in the terms of `cdajax.families.base.Family`: `design` is (n, p) and the others are (n,)."""

    design: Leaf
    y: Leaf
    size: Leaf
    offset: Leaf | None

    def predictor(self, coefficients: Array) -> Array:
        eta = jnp.matmul(self.design, coefficients, precision="highest")
        return eta if self.offset is None else eta + self.offset

    def take(self, index: Array) -> "Rows":
        return jax.tree.map(lambda column: column[index], self)

    def weighted(self, weights: Array) -> "Rows":
        return self._replace(y=self.y * weights, size=self.size * weights)


def _blocks(num_rows: int) -> tuple[int, int]:
    """Return the number and length of the blocks: small enough for a CPU's cache, large enough to fill a GPU."""
    most = 2048 if jax.default_backend() == "cpu" else 65536
    count = -(-num_rows // most)
    return count, -(-num_rows // count)


def _block_at(tree: Any, start: Array, length: int) -> Any:
    return jax.tree.map(lambda column: lax.dynamic_slice_in_dim(column, start, length), tree)


def sum_over_rows(function: Callable[..., Any], rows: Rows, *columns: Array, in_blocks: bool = True) -> Any:
    """Add up ``function(block of rows, *blocks of columns)``, a pytree to which rows of size zero add nothing."""
    num_rows = rows.y.shape[0]
    count, length = _blocks(num_rows)
    data = jax.tree.map(jnp.asarray, (rows, *columns))
    if count == 1 or not in_blocks:
        return function(*data)

    def one_block(first: Array) -> Any:
        # The last block slides back to fit, and drops the rows it has in common with the one before.
        start = jnp.minimum(first, num_rows - length)
        block, *rest = _block_at(data, start, length)
        return function(block.weighted(start + jnp.arange(length) >= first), *rest)

    firsts = jnp.arange(count) * length
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_block, firsts[0]))
    return lax.scan(lambda total, first: (jax.tree.map(jnp.add, total, one_block(first)), None), zeros, firsts)[0]


def map_over_rows(function: Callable[[Rows], Array], rows: Rows) -> Array:
    """Return ``function(rows)``, of shape (n,), with no temporary larger than a block."""
    num_rows = rows.y.shape[0]
    count, length = _blocks(num_rows)
    rows = jax.tree.map(jnp.asarray, rows)
    if count == 1:
        return function(rows)

    def one_block(index: Array, result: Array) -> Array:
        start = jnp.minimum(index * length, num_rows - length)
        return lax.dynamic_update_slice_in_dim(result, function(_block_at(rows, start, length)), start, 0)

    return lax.fori_loop(0, count, one_block, jnp.zeros_like(rows.y))
