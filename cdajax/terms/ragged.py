"""A large sparse matrix, whose memory and passes go by its non-zeros however unequal its rows are."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from cdajax.runtime.arithmetic import stored
from cdajax.runtime.arrays import Leaf, aligned_copy, aligned_empty, gather, namespace, slices
from cdajax.terms.base import STATIC, Term

_CHUNK = 16
_BATCH = 4096
_HOST_ROWS = 4096


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ragged(Term):
    """Row i has the entries of the chunks from `first[i]` on, `length[i]` in number, and at most `longest`.

    All selections of rows share the chunks' `columns` and `values` (chunks, 16). Chunk 0 is empty. A term that
    is kept for many passes knows its `ends`.
    """

    first: Leaf
    length: Leaf
    columns: Leaf
    values: Leaf
    longest: int = field(metadata=STATIC)
    ends: Leaf = None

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
        entries = gather(self.values, chunks).ravel(), gather(self.columns, chunks).ravel().astype(np.int32)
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
        return replace(self, ends=_ends(self.length))


def _squared(block: sparse.csr_array) -> sparse.csr_array:
    block.data **= 2
    return block


def _ends(length: Leaf) -> Leaf:
    """Number the rows' chunks in one run, in which an empty row has a place too."""
    return namespace(length).maximum(length, 1).cumsum(dtype=np.int32)


def _over_batches(term: Ragged, sums: Array, visit: Callable[..., Array]) -> Array:
    """Repeat ``sums = visit(sums, rows, columns, values)`` on batches of the rows' chunks, for as many as there are."""
    count, ends = len(term.first), _ends(term.length) if term.ends is None else term.ends
    size = min(_BATCH, count * max(term.longest, 1))
    padded = jnp.pad(ends, (0, size), constant_values=np.iinfo(np.int32).max)

    def one_batch(number: Array, sums: Array) -> Array:
        start = number * size
        first_row = jnp.searchsorted(ends, start, side="right").astype(jnp.int32)
        passed = (
            jnp.zeros(size, jnp.int32).at[lax.dynamic_slice(padded, [first_row], [size]) - start].set(1, mode="drop")
        )
        rows = jnp.minimum(first_row + passed.cumsum(dtype=jnp.int32), count - 1)
        length, left = gather(term.length, rows), gather(ends, rows) - start - jnp.arange(size, dtype=jnp.int32)
        chunks = stored(jnp.where((left > 0) & (length > 0), gather(term.first, rows) + length - left, 0))
        columns, values = gather(term.columns, chunks), gather(term.values, chunks)
        return visit(sums, rows, columns.astype(jnp.int32), values.astype(sums.dtype))

    return lax.fori_loop(jnp.int32(0), (ends[-1] + size - 1) // size, one_batch, sums)


def _add(sums: Array, places: Array, values: Array) -> Array:
    return sums.at[places.ravel()].add(values.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)


@jax.custom_vjp
def _times(term: Ragged, effects: Array) -> Array:
    def visit(sums: Array, rows: Array, columns: Array, values: Array) -> Array:
        return _add(sums, rows, (gather(effects, columns) * values).sum(axis=1))

    return _over_batches(term, jnp.zeros(len(term.first), effects.dtype), visit)


def _transposed(term: Ragged, weights: Array) -> tuple[None, Array]:
    """JAX cannot reverse a loop whose length depends on the rows."""

    def visit(sums: Array, rows: Array, columns: Array, values: Array) -> Array:
        return _add(sums, columns, values * gather(weights, rows)[:, None])

    return None, _over_batches(term, jnp.zeros(term.count, weights.dtype), visit)


_times.defvjp(lambda term, effects: (_times(term, effects), term), _transposed)
