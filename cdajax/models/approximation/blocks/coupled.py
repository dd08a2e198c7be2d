"""Blocks whose prior changes its shape, and which are factorised anew at every point: small ones, or one to a level."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from cdajax.models.approximation.blocks.base import Block, Given
from cdajax.runtime.arrays import Leaf, matmul, namespace
from cdajax.runtime.linear_algebra import cholesky, solve_triangular
from cdajax.terms import STATIC

_MOST_WRITTEN_OUT = 6


def _product(left: Leaf, right: Leaf) -> Leaf:
    """XLA would make a call for each of many small matrices."""
    if left.shape[-1] > _MOST_WRITTEN_OUT or namespace(left, right) is np:
        return matmul(left, right)
    return sum(left[..., :, j, None] * right[..., j, None, :] for j in range(left.shape[-1]))


@jax.custom_jvp
def _traced_whitening(matrices: Array) -> Array:
    width = matrices.shape[-1]
    identity = jnp.eye(width, dtype=matrices.dtype)
    if width > _MOST_WRITTEN_OUT:
        return lax.map(lambda matrix: solve_triangular(cholesky(matrix), identity, lower=True), matrices)
    rest, rows = jnp.concatenate([matrices, identity + 0 * matrices], axis=-1), []
    for j in range(width):  # elimination turns [M, I] into [Lᵀ, L⁻¹]
        rows.append(rest[:, 0] * lax.rsqrt(rest[:, 0, j, None]))
        rest = rest[:, 1:] - rows[j][:, j + 1 : width, None] * rows[j][:, None]
    return jnp.stack(rows, axis=1)[..., width:]


@_traced_whitening.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    whitening = _traced_whitening(*primals)
    width = whitening.shape[-1]
    halved = (np.tri(width) - np.eye(width) / 2).astype(whitening.dtype)
    return whitening, -_product(halved * _product(_product(whitening, *tangents), whitening.mT), whitening)


def _whitening(matrices: Leaf) -> Leaf:
    """Return L⁻¹ for each of `matrices` (m, b, b), where L is its Cholesky factor."""
    return np.linalg.inv(np.linalg.cholesky(matrices)) if namespace(matrices) is np else _traced_whitening(matrices)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coupled(Block):
    """The `information` (m, b, b) of m sets of so many `levels` each. A set has b effects, term by term.

    With R the root of the prior's covariance, R⁻¹u has the precision I + RᵀHR. That is well conditioned even where a
    correlation is near ±1 or a scale near zero.
    """

    information: Leaf
    levels: int = field(metadata=STATIC)

    def _in_sets(self, vectors: Leaf) -> Leaf:
        """Return (..., size) as (..., m, b, 1)."""
        count, width, _ = self.information.shape
        by_term = vectors.reshape(*vectors.shape[:-1], -1, count, self.levels)
        return by_term.swapaxes(-2, -3).reshape(*vectors.shape[:-1], count, width, 1)

    def _flat(self, sets: Leaf) -> Leaf:
        by_set = sets.reshape(*sets.shape[:-2], -1, self.levels)
        return by_set.swapaxes(-2, -3).reshape(*sets.shape[:-3], -1)

    def _factors(self, given: Given) -> tuple[Leaf, Leaf, Leaf, Leaf]:
        """Return R, the precision of R⁻¹u, its `_whitening`, and the Jacobian's terms."""
        root = given.structure.root(given.hypers, self.levels)
        xp = namespace(self, root)
        precision = _product(root.T, _product(self.information, root)) + np.eye(len(root), dtype=root.dtype)
        whitening = _whitening(precision)
        return root, precision, whitening, xp.log(whitening.diagonal(axis1=1, axis2=2) * root.diagonal()).ravel()

    def place(self, given: Given, pull: Leaf, scores: Leaf) -> tuple[Leaf, Leaf]:
        root, _, whitening, stretches = self._factors(given)
        standard = _product(whitening, _product(root.T, self._in_sets(pull))) + self._in_sets(scores)
        return self._flat(_product(root, _product(whitening.mT, standard))), stretches

    def scores(self, given: Given, pull: Leaf, effects: Leaf) -> tuple[Leaf, Leaf]:
        root, precision, whitening, stretches = self._factors(given)
        whitened = self._in_sets(given.structure.whiten(effects, given.hypers))
        force = _product(precision, whitened) - _product(root.T, self._in_sets(pull))
        return self._flat(_product(whitening, force)), stretches

    def pull_for(self, given: Given, means: np.ndarray) -> np.ndarray:
        return self._flat(self.information @ self._in_sets(means)) + given.structure.times_precision(
            means, given.hypers
        )

    def signal(self, given: Given) -> np.ndarray:
        count = len(given.structure.scales)
        own = self._flat(self.information.diagonal(axis1=1, axis2=2)[..., None]).reshape(count, -1)
        return own * np.exp(2 * given.hypers[:count, None])

    def solve_columns(self, given: Given, matrix: Any) -> Any:
        root, _, whitening, _ = self._factors(given)
        halves, places = whitening @ root.T, self._in_sets(np.arange(matrix.shape[0]))
        rows, columns = (part.ravel() for part in np.broadcast_arrays(places, places.mT))
        return sparse.csr_array(((halves.mT @ halves).ravel(), (rows, columns))) @ matrix
