"""One effect for each level of a factor, held as an index."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np

from cdajax.errors import InputError
from cdajax.runtime.arrays import Leaf, add_up, aligned_copy, gather, leading, namespace
from cdajax.terms.base import Term


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Levels(Term):
    """Effects u, which add ``covariate * u[index]`` to the linear predictors.

    `index` is None when row i has level i, and `covariate` is None for an intercept. Otherwise both have shape (n,).
    In a fixed factor, the rows of the reference level have the covariate 0.
    """

    index: Leaf | None
    covariate: Leaf | None = None

    def entries(self) -> tuple[Leaf, Leaf]:
        index = np.arange(self.count) if self.index is None else self.index
        covariate = np.ones(len(index)) if self.covariate is None else self.covariate
        return index[:, None], covariate[:, None]

    def by_row(self, values: Leaf) -> Leaf:
        """Give each row its level's entry of `values`."""
        return values if self.index is None else gather(values, self.index)

    def by_level(self, values: Leaf) -> Leaf:
        """Sum the rows' `values` within each level."""
        return values if self.index is None else add_up(values, self.index, self.count)

    def _weigh(self, values: Leaf) -> Leaf:
        return values if self.covariate is None else values * leading(self.covariate, values)

    def predictor(self, effects: Leaf) -> Leaf:
        return self._weigh(self.by_row(effects))

    def transpose(self, weights: Leaf) -> Leaf:
        return self.by_level(self._weigh(weights))

    def map_rows(self, function: Callable[[Leaf], Leaf]) -> Self:
        return jax.tree.map(function, replace(self, index=np.arange(self.count)) if self.index is None else self)

    def settled(self) -> Self:
        index, covariate = self.on_host()
        if not 1e-100 < (largest := np.abs(covariate).max()) < 1e100:
            raise InputError(
                f"The largest value of the slope {self.name!r} has size {largest:g}. Rescale its column, or remove the "
                "term if it is all zero."
            )
        is_in_order = np.array_equal(index, np.arange(self.count))
        return jax.tree.map(aligned_copy, replace(self, index=None if is_in_order else index.astype(np.int32)))

    def in_use(self) -> tuple[np.ndarray, Self]:
        used, index = np.unique(self.on_host()[0], return_inverse=True)
        return used, replace(self, index=index, count=len(used))

    def partition(self) -> "Levels":
        return self

    def on_host(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the index and the covariate in full."""
        index, covariate = self.entries()
        return np.asarray(index)[:, 0], np.asarray(covariate, float)[:, 0]

    def level_values(self, column: np.ndarray) -> np.ndarray | None:
        """Return the value that `column` (n,) has in each level, or None if it varies within one."""
        index, _ = self.on_host()
        values = np.zeros(self.count, column.dtype)
        values[index] = column
        return values if np.array_equal(values[index], column) else None


def stack(terms: Sequence[Term], apart: bool = True) -> Levels:
    """Return the k entries that `terms` have in each of n rows as one term of k·n rows, with all their effects.

    Its predictor, as (k, n), adds up to theirs. A pass over it is one look-up, however many terms there are.
    Unless they are kept `apart`, each term numbers its effects from zero.
    """
    xp, first, indices, covariates = namespace(terms), 0, [], []
    for term in terms:
        columns, values = term.entries()
        indices.append(xp.broadcast_to(columns + first * apart, values.shape).astype(np.int32).T.ravel())
        covariates.append(values.T.ravel())
        first += term.count
    has_ones = all(isinstance(each, np.ndarray) and (each == 1).all() for each in covariates)
    return Levels(xp.concatenate(indices), None if has_ones else xp.concatenate(covariates), count=first)
