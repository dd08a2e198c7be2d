"""Effects whose differences have a learned scale: smooths, random walks and spatial fields."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import numpy as np
import scipy.linalg

from cdajax.models.structures.base import Structure
from cdajax.runtime.arrays import Leaf, matmul, namespace
from cdajax.terms import STATIC
from cdajax.terms.sparse import Sparse

# The prior sd of a mean that is to be zero. It is far below any posterior sd, and far above float32's rounding.
PINNED = 1e-4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Penalised(Structure):
    """The precision DᵀD/σ² + AᵀA, where D is the `differences` and A the r `anchors` (r, count).

    The differences leave r directions free, such as the level of a curve, and the anchors give those a fixed prior.

    Attributes
    ----------
    spread
        About how large the effects are where σ is 1.
    basis, inverse
        Once it is `prepared`: the root of the covariance where σ is 1, with the anchored directions first.
    """

    differences: Sparse
    anchors: Leaf
    spread: float = field(default=1.0, metadata=STATIC)
    basis: Leaf = None
    inverse: Leaf = None
    form = "penalised"

    def log_sd(self, hypers: Leaf) -> Leaf:
        return hypers[0]

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return DᵀD and AᵀA, on the host."""
        differences = self.differences.matrix()
        return (differences.T @ differences).toarray(), self.anchors.T @ self.anchors

    def prepared(self) -> Self:
        if self.basis is not None:
            return self
        # Singular values, since those of second differences on a long series have squares that rounding would lose.
        count, differences = len(self.anchors), self.differences.dense()
        _, values, vectors = scipy.linalg.svd(differences, full_matrices=len(differences) < self.count)
        rank = self.count - count
        free, rough = vectors[rank:].T, vectors[:rank].T / values[:rank]
        free = free @ np.linalg.inv(self.anchors @ free)
        basis = np.hstack([free, rough - free @ (self.anchors @ rough)])
        return replace(self, basis=basis, inverse=np.vstack([self.anchors, values[:rank, None] * vectors[:rank]]))

    def _sds(self, hypers: Leaf) -> Leaf:
        xp = namespace(hypers)
        return xp.where(np.arange(self.count) < len(self.anchors), 1, xp.exp(self.log_sd(hypers)))

    def color(self, noise: Leaf, hypers: Leaf) -> Leaf:
        return matmul(self.basis, noise * self._sds(hypers))

    def whiten(self, effects: Leaf, hypers: Leaf) -> Leaf:
        return matmul(self.inverse, effects) / self._sds(hypers)

    def squares(self, effects: Leaf, hypers: Leaf) -> Leaf:
        xp = namespace(self, effects, hypers)
        rough = self.differences.predictor(effects) * xp.exp(-self.log_sd(hypers))
        return xp.append(rough, matmul(self.anchors, effects)) ** 2

    def log_normaliser(self, hypers: Leaf) -> Leaf:
        return (len(self.anchors) - self.count) * self.log_sd(hypers)[None]

    def times_precision(self, effects: np.ndarray, hypers: np.ndarray) -> np.ndarray:
        rough = self.differences.transpose(self.differences.predictor(effects)) * np.exp(-2 * self.log_sd(hypers))
        return rough + self.anchors @ effects @ self.anchors

    def first_hypers(self, mean_squares: np.ndarray) -> np.ndarray:
        return super().first_hypers(mean_squares * self.spread**2)


def random_walk(name: str, count: int, order: int, trend_sd: float = 2.5) -> Penalised:
    """Return a walk whose first or second differences have the sd σ, and whose mean is zero.

    The second leaves a straight line free. Its rise over one standard deviation of the times has the prior `trend_sd`.
    """
    steps = np.arange(count - order, dtype=np.int32)[:, None] + np.arange(order + 1, dtype=np.int32)
    signs = np.tile([-1.0, 1.0] if order == 1 else [1.0, -2.0, 1.0], (len(steps), 1))
    times = (np.arange(count) - (count - 1) / 2) / np.sqrt((count**2 - 1) / 12)
    anchors = np.stack([np.full(count, 1 / PINNED), times / trend_sd][:order]) / count
    spread = (count / 6 if order == 1 else count**3 / 420) ** 0.5
    return Penalised(Sparse(steps, signs, count=count), anchors, spread, terms=(name,), count=count)
