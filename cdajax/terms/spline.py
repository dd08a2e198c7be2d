"""Cubic B-splines, of which a row meets four."""

from dataclasses import dataclass, field
from functools import reduce
from operator import add

import jax
import numpy as np

from cdajax.runtime.arrays import Leaf, namespace
from cdajax.terms.base import STATIC, Term
from cdajax.terms.dense import Dense

_MOST_WRITTEN_OUT = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spline(Term):
    """Each row's `first` spline, and the `values` (n, 4) of it and the next three.

    The effects come in curves of `period` splines, and the last of a curve is followed by its first. If the term
    `is_average`, a row's values are positive or zero and add up to 1.
    """

    first: Leaf
    values: Leaf
    period: int = field(metadata=STATIC)
    is_average: bool = field(metadata=STATIC)

    def entries(self) -> tuple[Leaf, Leaf]:
        within = self.first[:, None] % self.period
        return self.first[:, None] - within + (within + np.arange(4, dtype=np.int32)) % self.period, self.values

    def reach(self) -> tuple[float, float, int]:
        """An average of effects rises no more than the largest does, so it counts as one entry."""
        return (1.0, 1.0, 1) if self.is_average else super().reach()

    def allowances(self, of_effects: np.ndarray) -> np.ndarray:
        return self.predictor(of_effects) if self.is_average else super().allowances(of_effects)

    def for_passes(self) -> Term:
        """A few dense columns are faster than four look-ups."""
        if self.count > _MOST_WRITTEN_OUT:
            return self
        (columns, values), places = self.entries(), np.arange(self.count, dtype=np.int32)[:, None]
        parts = (namespace(self).where(columns[:, k] == places, values[:, k], 0) for k in range(4))
        return Dense(reduce(add, parts).T, count=self.count).for_passes()
