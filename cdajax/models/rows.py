"""The rows of a model, and passes over them that hold one block at a time."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cdajax.runtime.arrays import Leaf, gather, leading
from cdajax.runtime.platforms import on_accelerator
from cdajax.terms import Design, Term, map_rows

ROW_AXIS = "rows"


class Rows(NamedTuple):
    """n rows, with their part of every term, so that a block, a sample or a shard of them is `Rows` again.

    `y`, `size` and `offset` (n,) are as in `cdajax.families.base.Family`. `design` holds the terms whose effects are
    coefficients, and `groups` those that have a learned scale.
    """

    design: Design
    y: Leaf
    size: Leaf
    offset: Leaf | None
    groups: tuple[Term, ...] = ()

    def predictor(self, coefficients: Leaf, effects: Sequence[Leaf] = ()) -> Leaf:
        """Return the linear predictors (n, ...), with the `effects` of as many groups as are given.

        Fitting, prediction and every check of a model get theirs from here. Further axes are over draws.
        """
        eta = self.design.predictor(coefficients)
        if self.offset is not None:
            eta = eta + leading(self.offset, eta)
        return eta + self.group_part(effects) if effects else eta

    def group_part(self, effects: Sequence[Leaf]) -> Leaf:
        parts = [term.predictor(values) for term, values in zip(self.groups, effects, strict=False)]
        return sum(parts[1:], parts[0]) if parts else 0.0

    def take(self, index: Any) -> "Rows":
        return Rows(*map_rows(lambda column: self.look_up(column, index), tuple(self)))

    def look_up(self, table: Array, index: Array) -> Array:
        """Return ``table[index]``, for a table that is laid out over the devices as these rows are."""
        return gather(table, index)

    def full_length(self, table: Array) -> int:
        return len(table)

    def power_of_two(self, table: Array) -> int:
        """Return the length of such a table that is a power of two, less any padding of its shards."""
        return 2 ** (self.full_length(table).bit_length() - 1)

    def combine(self, totals: Any) -> Any:
        """Turn sums over the rows at hand into sums over all of them."""
        return totals

    def weighted(self, weights: Leaf) -> "Rows":
        return self._replace(y=self.y * weights, size=self.size * weights)


class RowShard(Rows):
    """One device's equal share of the rows, inside a `shard_map` over `ROW_AXIS`.

    The devices along that axis run the same chains in step, so they meet in every sum and every look-up.
    """

    def look_up(self, table: Array, index: Array) -> Array:
        place = index - lax.axis_index(ROW_AXIS) * len(table)
        found = table[jnp.clip(place, 0, len(table) - 1)]
        return self.combine(jnp.where(leading((place >= 0) & (place < len(table)), found), found, 0))

    def full_length(self, table: Array) -> int:
        return len(table) * lax.axis_size(ROW_AXIS)

    def combine(self, totals: Any) -> Any:
        return lax.psum(totals, ROW_AXIS)


def _blocks(num_rows: int) -> tuple[int, int]:
    """Return the number and length of the blocks: small enough for a CPU's cache, large enough to fill a GPU."""
    most = 65536 if on_accelerator() else 2048
    count = -(-num_rows // most)
    return count, -(-num_rows // count)


def _block_at(tree: Any, start: Array, length: int) -> Any:
    return map_rows(lambda column: lax.dynamic_slice_in_dim(column, start, length), tree)


def _sum_in_blocks(function: Callable[..., Any], rows: Rows, *columns: Array) -> Any:
    num_rows = rows.y.shape[0]
    count, length = _blocks(num_rows)
    data = jax.tree.map(jnp.asarray, (rows, *columns))
    if count == 1:
        return function(*data)

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def one_block(data: Any, first: Array) -> Any:
        # The last block slides back to fit, and drops the rows it has in common with the one before.
        start = jnp.minimum(first, num_rows - length)
        block, *rest = _block_at(data, start, length)
        return function(block.weighted(start + jnp.arange(length) >= first), *rest)

    firsts = jnp.arange(count) * length
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_block, data, firsts[0]))
    return lax.scan(lambda sums, first: (jax.tree.map(jnp.add, sums, one_block(data, first)), None), zeros, firsts)[0]


def sum_over_rows(function: Callable[..., Any], rows: Rows, *columns: Array, in_blocks: bool = True) -> Any:
    """Add up ``function(block of rows, *blocks of columns)``, a pytree that ignores rows of size zero.

    The sum is over all the rows, on whichever devices they lie.
    """
    if not in_blocks:
        return rows.combine(function(*jax.tree.map(jnp.asarray, (rows, *columns))))
    return rows.combine(_sum_in_blocks(function, rows, *columns))


def map_over_rows(function: Callable[[Rows], Any], rows: Rows) -> Any:
    """Return ``function(rows)``, a pytree of arrays (n,), with no temporary larger than a block."""
    num_rows = rows.y.shape[0]
    count, length = _blocks(num_rows)
    rows = jax.tree.map(jnp.asarray, rows)
    if count == 1:
        return function(rows)
    at = jax.jit(lambda rows, start: function(_block_at(rows, start, length)))

    def one_block(index: Array, results: Any) -> Any:
        start = jnp.minimum(index * length, num_rows - length)
        store = lambda result, piece: lax.dynamic_update_slice_in_dim(result, piece, start, 0)  # noqa: E731
        return jax.tree.map(store, results, at(rows, start))

    pieces = jax.eval_shape(at, rows, 0)
    return lax.fori_loop(0, count, one_block, jax.tree.map(lambda piece: jnp.zeros(num_rows, piece.dtype), pieces))
