"""Columns that are stored in full."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np

from cdajax.runtime.arrays import Leaf, aligned_empty, host_blocks, matmul, namespace
from cdajax.terms.base import Term

_FUSED_COLUMNS = 3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense(Term):
    """The matrix `values` (n, count)."""

    values: Leaf
    is_dense = True

    def entries(self) -> tuple[Leaf, Leaf]:
        return np.arange(self.count)[None], self.values

    def predictor(self, effects: Leaf) -> Leaf:
        return times(self.values, effects)

    def transpose(self, weights: Leaf) -> Leaf:
        return matmul(weights.T, self.values).T

    def dense(self) -> Leaf:
        return self.values

    def for_passes(self) -> Term:
        return _ByColumn(self.values.T, count=self.count)

    def absorb(self, center: np.ndarray, scale: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        values = aligned_empty(self.values.shape)
        for block in host_blocks(values):
            values[block] = (self.values[block] - center) / scale
        return replace(self, values=values), np.zeros(self.count), np.ones(self.count)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _ByColumn(Term):
    """The transpose `columns` (count, n), along whose rows a product can be vectorised however few they are."""

    columns: Leaf

    def entries(self) -> tuple[Leaf, Leaf]:
        return np.arange(self.count)[None], self.columns.T

    def predictor(self, effects: Leaf) -> Leaf:
        return matmul(effects, self.columns)


def times(matrix: Leaf, vector: Leaf) -> Leaf:
    """Return ``matrix @ vector``. In a program a few columns are added one by one, which fuses with their use."""
    if namespace(matrix, vector) is np:
        return matrix @ vector
    if vector.ndim > 1:  # XLA then puts the rows last, where it can vectorise over them
        return matmul(vector.T, matrix.T).T
    if 0 < matrix.shape[1] <= _FUSED_COLUMNS:
        return sum((matrix[:, j] * vector[j] for j in range(1, matrix.shape[1])), matrix[:, 0] * vector[0])
    return matmul(matrix, vector)
