"""What a block of unknowns must provide."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cdajax.runtime.arrays import Leaf


class Given(NamedTuple):
    """A block's structure at its `hypers`. The coefficients have none: their prior is part of their information."""

    structure: Any
    hypers: Leaf


class Block(ABC):
    """A normal with the precision `information` + prior, whose mean is that precision's inverse times a *pull*.

    It is a pytree, and serves NumPy's arrays and JAX's. Vectors are on the last axis, and on the host there may be an
    axis over draws before it. Pulls are in the block's own coordinates, as from `turn`.
    """

    information: Leaf

    def turn(self, pulls: Leaf) -> Leaf:
        """Return pulls on the effects in the block's own coordinates."""
        return pulls

    @abstractmethod
    def place(self, given: Given, pull: Leaf, scores: Leaf) -> tuple[Leaf, Leaf]:
        """Return the effects, and terms that add up to the log Jacobian."""

    @abstractmethod
    def scores(self, given: Given, pull: Leaf, effects: Leaf) -> tuple[Leaf, Leaf]:
        """Undo `place`. Return the scores, and the same terms."""

    @abstractmethod
    def pull_for(self, given: Given, means: np.ndarray) -> np.ndarray:
        """Return the pull that gives these `means`."""

    @abstractmethod
    def signal(self, given: Given) -> np.ndarray:
        """Return for each of the structure's scales the ratios of information to prior precision that it governs."""

    def evidence(self, given: Given, pulls: np.ndarray) -> np.ndarray:
        """Return terms that add up to the hypers' log marginal likelihood, as a mean over `pulls` (draws, size)."""
        standard, stretches = self.scores(given, pulls, np.zeros(pulls.shape[1]))
        normaliser = given.structure.log_normaliser(given.hypers)
        return (standard**2).mean(axis=0) / 2 + stretches + normaliser.sum() / len(stretches)

    def solve(self, given: Given, pulls: np.ndarray) -> np.ndarray:
        """Return the means for `pulls` on the effects."""
        return self.place(given, self.turn(pulls), np.zeros(pulls.shape[-1]))[0]

    def solve_columns(self, given: Given, matrix: Any) -> Any:
        """Do `solve` for each column of `matrix`. A block that can keeps a sparse one sparse."""
        return self.solve(given, as_dense(matrix).T).T


def as_dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
