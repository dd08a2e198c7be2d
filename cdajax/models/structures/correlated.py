"""Several effects for each level of one factor, with learned correlations."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import numpy as np

from cdajax.models.structures.base import Draws, Shapes, Structure, log_cosh
from cdajax.runtime.arrays import Leaf, gather, matmul, namespace
from cdajax.terms import STATIC

_LARGEST = 1 - 1e-12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Correlated(Structure):
    """Each level's k effects are jointly normal, and their correlation matrix has an LKJ prior.

    The shapes are the atanh of the partial correlations, row by row: that of effects i and j < i, given those before j.
    Under LKJ these are independent, with symmetric beta distributions (Lewandowski, Kurowicka and Joe, 2009).
    """

    name: str = field(metadata=STATIC)
    effect_names: tuple[str, ...] = field(metadata=STATIC)
    concentration: Leaf = 1.0
    form = "coupled"

    @property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        return np.tril_indices(len(self.terms), -1)

    @property
    def shapes(self) -> Shapes:
        return {f"atanh_corr_{self.name}": self._pairs[0].shape}

    def _factor(self, hypers: Leaf) -> tuple[Leaf, Leaf]:
        """Return the Cholesky factor of the correlations, and the logarithm of its diagonal."""
        xp, width = namespace(hypers), len(self.terms)
        places = np.zeros((width, width), np.int32)
        places[self._pairs] = np.arange(width, len(hypers))
        angles = xp.where(places > 0, gather(hypers, places), 0)
        used = log_cosh(angles)
        left = used - xp.cumsum(used, axis=1)
        return xp.where(np.eye(width, dtype=bool), 1, xp.tanh(angles)) * xp.exp(left), left.diagonal()

    def root(self, hypers: Leaf, levels: int = 1) -> Leaf:
        """Return the Cholesky factor of the covariance of so many levels' effects, term by term."""
        xp = namespace(hypers)
        root = xp.exp(hypers[: len(self.terms), None]) * self._factor(hypers)[0]
        return root if levels == 1 else xp.kron(root, xp.eye(levels, dtype=root.dtype))

    def color(self, noise: Leaf, hypers: Leaf) -> Leaf:
        return matmul(self.root(hypers), noise.reshape(len(self.terms), -1)).ravel()

    def whiten(self, effects: Leaf, hypers: Leaf) -> Leaf:
        root, rest, done = self.root(hypers), effects.reshape(len(self.terms), -1), []
        for j in range(len(root)):
            done.append(rest[0] / root[j, j])
            rest = rest[1:] - root[j + 1 :, j, None] * done[j]
        return namespace(done).concatenate(done)

    def log_normaliser(self, hypers: Leaf) -> Leaf:
        return -(self.count // len(self.terms)) * (hypers[: len(self.terms)] + self._factor(hypers)[1])

    def times_precision(self, effects: np.ndarray, hypers: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root(hypers).T, self.whiten(effects, hypers).reshape(len(self.terms), -1)).ravel()

    def _beta_shapes(self) -> Leaf:
        return self.concentration + (len(self.terms) - 2 - self._pairs[1]) / 2

    def log_shape_prior(self, hypers: Leaf) -> Leaf:
        return -2 * self._beta_shapes() * log_cosh(hypers[len(self.terms) :])

    def draw_shapes(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        partial = 2 * rng.beta(*[self._beta_shapes()] * 2) - 1
        return dict.fromkeys(self.shapes, np.arctanh(np.clip(partial, -_LARGEST, _LARGEST)))

    @property
    def reported(self) -> Shapes:
        return {f"corr_{self.name}": (len(self.terms),) * 2}

    def report(self, position: Mapping[str, Leaf], hypers: Leaf) -> dict[str, Leaf]:
        factor = self._factor(hypers)[0]
        below = namespace(hypers).tril(matmul(factor, factor.T), -1).clip(-1, 1)
        return dict.fromkeys(self.reported, below + below.T + np.eye(len(below), dtype=below.dtype))

    def recover(self, draws: Draws) -> dict[str, np.ndarray]:
        factors = np.linalg.cholesky(draws[f"corr_{self.name}"] + 1e-9 * np.eye(len(self.terms)))
        left = np.cumsum(factors[..., ::-1] ** 2, axis=-1)[..., ::-1]
        rows, columns = self._pairs
        return dict.fromkeys(self.shapes, np.arctanh(factors[:, rows, columns] / np.sqrt(left[:, rows, columns])))

    def labels(self) -> dict[str, tuple[str, list]]:
        return dict.fromkeys(self.reported, (f"{self.name}_effect", list(self.effect_names)))

    def prior_texts(self) -> dict[str, str]:
        return dict.fromkeys(self.reported, f"LKJ({self.concentration:g})")
