"""Blocks in which the information and the prior are both diagonal, so that nothing is factorised while sampling."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import scipy.linalg
from scipy import sparse

from cdajax.models.approximation.blocks.base import Block, Given
from cdajax.runtime.arrays import Leaf, matmul, namespace

_LEAST_SHARE = 1e-14


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spectral(Block):
    """The effects are `basis` @ v, or v itself, and v has the precision `information` + `fixed` + `penalty`/σ².

    `penalty` is None where the structure gives each entry a σ. `inverse` undoes the basis.
    """

    information: Leaf
    basis: Leaf = None
    inverse: Leaf = None
    penalty: Leaf = None
    fixed: Leaf = 0.0

    @classmethod
    def of_independent(cls, information: np.ndarray) -> "Spectral":
        values, vectors = np.linalg.eigh(information)
        return cls(np.maximum(values, _LEAST_SHARE * np.abs(values).max()), vectors, vectors.T)

    @classmethod
    def of_coefficients(cls, information: np.ndarray) -> "Spectral":
        """Their information includes their prior."""
        units = np.sqrt(np.abs(information.diagonal()))
        plain = cls.of_independent(information / np.outer(units, units))
        return replace(plain, basis=plain.basis / units[:, None], inverse=plain.inverse * units)

    @classmethod
    def of_penalised(cls, information: np.ndarray, given: Given) -> "Spectral":
        """Take the generalised eigenvectors of the penalty and the whole precision."""
        structure, (penalty, total) = given.structure, given.structure.matrices()
        weight = np.exp(-2 * structure.log_sd(given.hypers))
        total += information + weight * penalty
        _, basis = scipy.linalg.eigh(penalty, total, overwrite_a=True, check_finite=False)
        # As sums of squares, these keep their digits where they are small.
        own = ((structure.differences.matrix() @ basis) ** 2).sum(axis=0)
        fixed = ((structure.anchors @ basis) ** 2).sum(axis=0)
        return cls(np.maximum(1 - weight * own - fixed, _LEAST_SHARE), basis, basis.T @ total, own, fixed)

    def _prior(self, given: Given) -> Leaf:
        structure, hypers = given
        if structure is None:
            return 0.0
        if self.penalty is None:
            return namespace(hypers).exp(-2 * structure.log_sds(hypers))
        return self.penalty * namespace(hypers).exp(-2 * structure.log_sd(hypers))

    def _spreads(self, given: Given) -> tuple[Leaf, Leaf]:
        total = self.information + self.fixed + self._prior(given)
        stretches = -namespace(total).log(total) / 2
        return namespace(total).exp(stretches), stretches

    def turn(self, pulls: Leaf) -> Leaf:
        return pulls if self.basis is None else pulls @ self.basis

    def place(self, given: Given, pull: Leaf, scores: Leaf) -> tuple[Leaf, Leaf]:
        sds, stretches = self._spreads(given)
        values = sds * (sds * pull + scores)
        return values if self.basis is None else matmul(self.basis, values.T).T, stretches

    def scores(self, given: Given, pull: Leaf, effects: Leaf) -> tuple[Leaf, Leaf]:
        sds, stretches = self._spreads(given)
        return (effects if self.basis is None else matmul(self.inverse, effects)) / sds - sds * pull, stretches

    def evidence(self, given: Given, pulls: np.ndarray) -> np.ndarray:
        """Each entry's term is its own evidence, if its prior is independent of the others'."""
        (sds, stretches), normaliser = self._spreads(given), given.structure.log_normaliser(given.hypers)
        squares = np.einsum("ij,ij->j", pulls, pulls) / len(pulls)
        return sds**2 * squares / 2 + stretches + normaliser * len(normaliser) / len(sds)

    def pull_for(self, given: Given, means: np.ndarray) -> np.ndarray:
        return (means if self.basis is None else self.inverse @ means) / self._spreads(given)[0] ** 2

    def signal(self, given: Given) -> np.ndarray:
        prior = self._prior(given)
        return (self.information * prior / (prior + self.fixed) ** 2)[None]

    def solve_columns(self, given: Given, matrix: Any) -> Any:
        if self.basis is None:
            return sparse.diags_array(self._spreads(given)[0] ** 2) @ matrix
        return super().solve_columns(given, matrix)
