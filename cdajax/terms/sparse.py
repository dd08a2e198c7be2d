"""Columns of which each row uses a few."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
from scipy import sparse

from cdajax.runtime.arrays import Leaf
from cdajax.terms.base import Term
from cdajax.terms.dense import Dense

# An entry takes a look-up, so it costs about as much as this many dense columns.
_ENTRY_COST = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse(Term):
    """Each row's `columns` and `values` (n, k), padded to one length so that rows can be cut and drawn as arrays."""

    columns: Leaf
    values: Leaf

    def entries(self) -> tuple[Leaf, Leaf]:
        return self.columns, self.values

    def absorb(self, center: np.ndarray, scale: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        """Only a column with no zero can lie far from zero, where centring it later would lose digits."""
        is_full = np.bincount(self.columns[self.values != 0], minlength=self.count) == len(self.values)
        own_center, own_scale = np.where(is_full, center, 0), np.where(is_full, scale, 1)
        values = np.where(self.values != 0, (self.values - own_center[self.columns]) / own_scale[self.columns], 0)
        return replace(self, values=values), center - own_center, scale / own_scale


def as_term(matrix: Any) -> Term:
    """Return a NumPy or SciPy matrix as the term that is cheapest for it."""
    if not sparse.issparse(matrix):
        return Dense(matrix, count=matrix.shape[1])
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    lengths = np.diff(matrix.indptr)
    if _ENTRY_COST * lengths.max() >= matrix.shape[1]:
        return as_term(matrix.toarray())
    is_entry = np.arange(max(lengths.max(), 1)) < lengths[:, None]
    columns, values = np.zeros(is_entry.shape, np.int32), np.zeros(is_entry.shape)
    columns[is_entry], values[is_entry] = matrix.indices, matrix.data
    return Sparse(columns, values, count=matrix.shape[1])
