"""The BYM2 prior on areas (Riebler, Sørbye, Simpson and Rue, 2016).

An area's effect is the sum of a spatial part with the variance σ²·share, and a part of its own with the rest. They are
two terms of the model, and a result holds their sum. Separate components and islands follow Freni-Sterrantino,
Ventrucci and Rue (2018): each component is centred and scaled on its own, and an island's spatial part is standard.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse import csgraph

from cdajax.models.structures.base import Draws, Independent, Shapes
from cdajax.models.structures.penalised import PINNED, Penalised
from cdajax.runtime.arrays import Leaf, namespace
from cdajax.terms import STATIC
from cdajax.terms.sparse import Sparse


def _log_share(logit: Leaf) -> Leaf:
    return -namespace(logit).logaddexp(0, -logit)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OwnPart(Independent):
    @property
    def shapes(self) -> Shapes:
        return {f"logit_share_{self.terms[0]}": ()}

    def log_sds(self, hypers: Leaf) -> Leaf:
        return super().log_sds(hypers) + _log_share(-hypers[1]) / 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SpatialPart(Penalised):
    """`name` is that of the other term, which has the scale."""

    name: str = field(default="", metadata=STATIC)

    @property
    def scales(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def shapes(self) -> Shapes:
        return {f"logit_share_{self.name}": ()}

    def log_sd(self, hypers: Leaf) -> Leaf:
        return hypers[0] + _log_share(hypers[1]) / 2

    def log_shape_prior(self, hypers: Leaf) -> Leaf:
        return _log_share(hypers[1:]) + _log_share(-hypers[1:])

    def draw_shapes(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return dict.fromkeys(self.shapes, np.asarray(rng.logistic()))

    @property
    def reported(self) -> Shapes:
        return {f"share_{self.name}": ()}

    def report(self, position: Mapping[str, Leaf], hypers: Leaf) -> dict[str, Leaf]:
        total = position[f"u_{self.name}"] + position[f"u_{self.terms[0]}"]
        return {f"share_{self.name}": namespace(hypers).exp(_log_share(hypers[1])), f"u_{self.name}": total}

    def recover(self, draws: Draws) -> dict[str, np.ndarray]:
        return dict.fromkeys(self.shapes, 2 * np.arctanh((2 * draws[f"share_{self.name}"] - 1) * (1 - 1e-12)))

    def prior_texts(self) -> dict[str, str]:
        return dict.fromkeys(self.reported, "uniform(0, 1)")


def scaling_factor(adjacency: sparse.csr_array) -> float:
    """Return the geometric mean of the variances of a connected graph's intrinsic field, when that sums to zero."""
    count = adjacency.shape[0]
    root = scipy.linalg.cholesky(csgraph.laplacian(adjacency).toarray() + 1 / count, overwrite_a=True)
    variances = (scipy.linalg.lapack.dtrtri(root, overwrite_c=True)[0] ** 2).sum(axis=1) - 1 / count
    # Rounded, because LAPACK's last digits depend on the processor, and a checkpoint must know its model on another.
    return float(f"{np.exp(np.log(variances).mean()):.7g}")


def bym2(name: str, count: int, pairs: np.ndarray) -> tuple[OwnPart, SpatialPart]:
    """Return the priors of both parts, for `count` areas and the distinct `pairs` (m, 2) of neighbours among them."""
    adjacency = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    adjacency = adjacency + adjacency.T
    _, component = csgraph.connected_components(adjacency)
    sizes, factors = np.bincount(component), np.ones(component.max() + 1)
    joined, islands = np.flatnonzero(sizes > 1), np.flatnonzero(sizes[component] == 1)
    for one in joined:
        factors[one] = scaling_factor(adjacency[component == one][:, component == one])

    columns = np.vstack([pairs, np.column_stack([islands, islands])]).astype(np.int32)
    values = np.vstack([np.sqrt(factors[component[pairs[:, :1]]]) * [1, -1], np.tile([1.0, 0], (len(islands), 1))])
    anchors = (component == joined[:, None]) / (PINNED * sizes[joined, None])
    spatial = SpatialPart(
        Sparse(columns, values, count=count), anchors, name=name, terms=(f"spatial_{name}",), count=count
    )
    return OwnPart(terms=(name,), count=count), spatial
