"""Columns that are stored in full."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np

from cdajax.runtime.arrays import Leaf, aligned_empty, host_blocks, matmul
from cdajax.runtime.products import times
from cdajax.terms.base import Term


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

    def column_squares(self, weights: np.ndarray) -> np.ndarray:
        return np.einsum("i,ij,ij->j", weights, self.values, self.values)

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
