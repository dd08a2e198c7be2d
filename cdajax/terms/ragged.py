"""A large sparse matrix, whose memory and passes go by its non-zeros however unequal its rows are."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from cdajax.runtime.arrays import Leaf, aligned_copy, aligned_empty, gather, namespace, slices
from cdajax.terms.base import STATIC, Term

_CHUNK = 16
_TILE_ROWS = 256
_HOST_ROWS = 4096


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ragged(Term):
    """Row i has the entries of the chunks from `first[i]` on, `length[i]` in number, and at most `longest`.

    All selections of rows share the chunks' `columns` and `values` (chunks, 16). Chunk 0 is empty. If there is an
    `order`, a pass takes the rows in that order, so that those of one tile are about equally long.
    """

    first: Leaf
    length: Leaf
    columns: Leaf
    values: Leaf
    longest: int = field(metadata=STATIC)
    order: Leaf = None

    @classmethod
    def of(cls, matrix: Any) -> "Ragged":
        """Copy a SciPy matrix, a block of rows at a time."""
        matrix = sparse.csr_array(matrix)
        length = (-(-np.diff(matrix.indptr) // _CHUNK)).astype(np.int32)
        first = (1 + np.cumsum(length) - length).astype(np.int32)
        shape = 1 + int(length.sum()), _CHUNK
        columns, values = (
            aligned_empty(shape, np.uint16 if matrix.shape[1] <= 2**16 else np.int32),
            aligned_empty(shape),
        )
        columns[...] = values[...] = 0
        for rows in slices(matrix.shape[0], _HOST_ROWS):
            block = matrix[rows].astype(float)
            block.sum_duplicates()
            shifts = first[rows].astype(np.int64) * _CHUNK - block.indptr[:-1]
            places = np.repeat(shifts, np.diff(block.indptr)) + np.arange(block.nnz)
            columns.ravel()[places], values.ravel()[places] = block.indices, block.data
        return cls(aligned_copy(first), aligned_copy(length), columns, values, int(length.max()), count=matrix.shape[1])

    def map_rows(self, function: Callable[[Leaf], Leaf]) -> Self:
        return replace(self, first=function(self.first), length=function(self.length))

    def entries(self) -> tuple[Leaf, Leaf]:
        xp = namespace(self)
        steps = np.arange(max(self.length.max(initial=0) if xp is np else self.longest, 1))
        chunks = xp.where(steps < self.length[:, None], self.first[:, None] + steps, 0)
        columns, values = (gather(part, chunks).reshape(len(chunks), -1) for part in (self.columns, self.values))
        return columns.astype(np.int32), values

    def stored_values(self) -> np.ndarray:
        return self.values

    def matrix(self) -> sparse.csr_array:
        ends = np.cumsum(self.length, dtype=np.int64)
        chunks = np.repeat(self.first - (ends - self.length), self.length) + np.arange(self.length.sum())
        starts = (np.append(0, ends) * _CHUNK).astype(np.int32 if len(chunks) < 2**31 // _CHUNK else np.int64)
        entries = self.values.take(chunks, axis=0).ravel(), self.columns.take(chunks, axis=0).ravel().astype(np.int32)
        return sparse.csr_array((*entries, starts), self.shape)

    def _blocks(self) -> Any:
        return ((rows, self[rows].matrix()) for rows in slices(len(self.first), _HOST_ROWS))

    def predictor(self, effects: Leaf) -> Leaf:
        if namespace(self, effects) is np:
            return np.concatenate([block @ effects for _, block in self._blocks()])
        return jax.vmap(self.predictor, 1, 1)(effects) if effects.ndim > 1 else _times(self, effects)

    def transpose(self, weights: Leaf) -> Leaf:
        if namespace(self, weights) is np:
            return sum(block.T @ weights[rows] for rows, block in self._blocks())
        return super().transpose(weights)

    def variances(self, of_effects: Leaf) -> Leaf:
        return np.concatenate([_squared(block) @ of_effects for _, block in self._blocks()])

    def column_squares(self, weights: np.ndarray) -> np.ndarray:
        return sum((weights[rows] @ _squared(block) for rows, block in self._blocks()), np.zeros(self.count))

    def moments(self, size: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each column's mean and variance, and whether it is binary, if a row counts `size` times."""
        first, sums = self[np.argmax(size > 0, keepdims=True)].dense()[0], np.zeros((4, self.count))
        for rows, block in self._blocks():
            weights = np.repeat(size[rows], np.diff(block.indptr)) * (block.data != 0)
            changes = block.data - first[block.indices]  # from one of its values, so that a constant is exact
            for total, values in zip(sums, (1, changes, changes**2, block.data != 1), strict=True):
                total += np.bincount(block.indices, weights * values, self.count)
        zeros = 1 - sums[0] / size.sum()
        zeros *= zeros > 1e-12
        drift = sums[1] / size.sum() - zeros * first
        return first + drift, np.maximum(sums[2] / size.sum() + zeros * first**2 - drift**2, 0), sums[3] == 0

    def for_passes(self) -> Term:
        return replace(self, order=namespace(self).argsort(self.length).astype(np.int32))


def _squared(block: sparse.csr_array) -> sparse.csr_array:
    block.data **= 2
    return block


def _over_tiles(term: Ragged, of_rows: Array, carry: Any, visit: Callable[..., tuple[Any, Array]]) -> tuple[Any, Array]:
    """Call ``carry, own = visit(carry, own, columns, values)`` on one chunk of each of a tile's rows at a time.

    `own` is those rows' part of `of_rows`. Return the carry, and what has become of `of_rows`.
    """
    count, height = len(of_rows), min(_TILE_ROWS, len(of_rows))

    def tiled(array: Leaf) -> Array:
        array = array if term.order is None else gather(array, term.order)
        return jnp.pad(array, (0, -count % height)).reshape(-1, height)

    def one_tile(carry: Any, rows: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        first, length, own = rows

        def one_chunk(step: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
            chunks = jnp.where(step < length, first + step, 0)
            columns, values = gather(term.columns, chunks), gather(term.values, chunks)
            return visit(*state, columns.astype(jnp.int32), values.astype(own.dtype))

        return lax.fori_loop(jnp.int32(0), length.max(), one_chunk, (carry, own))

    carry, tiles = lax.scan(one_tile, carry, (tiled(term.first), tiled(term.length), tiled(of_rows)))
    result = tiles.ravel()[:count]
    return carry, result if term.order is None else jnp.zeros_like(result).at[term.order].set(result)


@jax.custom_vjp
def _times(term: Ragged, effects: Array) -> Array:
    def visit(_: None, sums: Array, columns: Array, values: Array) -> tuple[None, Array]:
        return None, sums + (gather(effects, columns) * values).sum(axis=1)

    return _over_tiles(term, jnp.zeros(len(term.first), effects.dtype), None, visit)[1]


def _transposed(term: Ragged, weights: Array) -> tuple[None, Array]:
    """JAX cannot reverse a loop whose length depends on the rows."""

    def visit(sums: Array, own: Array, columns: Array, values: Array) -> tuple[Array, Array]:
        return sums.at[columns].add(values * own[:, None], mode="promise_in_bounds", wrap_negative_indices=False), own

    return None, _over_tiles(term, weights, jnp.zeros(term.count, weights.dtype), visit)[0]


_times.defvjp(lambda term, effects: (_times(term, effects), term), _transposed)
