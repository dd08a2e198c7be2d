"""Cubic B-splines, of which a row meets four."""

from dataclasses import dataclass, field
from functools import reduce
from operator import add

import jax
import numpy as np

from cdajax.runtime.arithmetic import stored
from cdajax.runtime.arrays import Leaf, gather, leading, namespace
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

    def _windows(self) -> np.ndarray:
        """Return the four splines (count, 4) that follow from each first one."""
        within = np.arange(self.count, dtype=np.int32)[:, None] % self.period
        return (
            np.arange(self.count, dtype=np.int32)[:, None]
            - within
            + (within + np.arange(4, dtype=np.int32)) % self.period
        )

    def entries(self) -> tuple[Leaf, Leaf]:
        return gather(self._windows(), self.first), self.values

    def predictor(self, effects: Leaf) -> Leaf:
        windows = gather(effects, self._windows())
        if namespace(self, effects) is np:
            return np.einsum("ij,ij...->i...", self.values, gather(windows, self.first))
        picked = gather(windows, self.first)
        return (picked * leading(self.values, picked)).sum(axis=1)

    def reach(self) -> tuple[float, float, int]:
        """An average of effects rises no more than the largest does, so it counts as one entry."""
        return (1.0, 1.0, 1) if self.is_average else super().reach()

    def allowances(self, of_effects: np.ndarray) -> np.ndarray:
        return self.predictor(of_effects) if self.is_average else super().allowances(of_effects)

    def for_passes(self) -> Term:
        """One curve's few dense columns are faster than four look-ups."""
        if self.count > min(self.period, _MOST_WRITTEN_OUT):
            return self
        xp, first, values = namespace(self), self.first, self.values.T
        if xp is not np:  # or each column would read them anew, from wherever the rows were drawn
            first, values = stored(first), stored(values)
        steps = np.arange(self.count, dtype=np.int32)[:, None] - first
        steps = xp.where(steps < 0, steps + self.period, steps)
        parts = (xp.where(steps == k, values[k], 0) for k in range(4))
        return Dense(reduce(add, parts).T, count=self.count).for_passes()
