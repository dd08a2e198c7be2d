"""Those columns of a design whose coefficients have a learned prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
from scipy import sparse

from cdajax.runtime.arrays import Leaf, gather, leading, matmul, namespace
from cdajax.terms.base import Term
from cdajax.terms.design import Design


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shrunk(Term):
    """The `chosen` columns of a standardised `design`. Kernels see them as a group, and users as part of ``beta``.

    Attributes
    ----------
    kept : (p,)
        The other columns, which make the model's own design. If there are none, that has one column of zeros.
    places
        Each column's place among the effects followed by the kept coefficients.
    scale, center : (count,)
        An effect is its coefficient times `scale`, and its column was lowered by `center`.
    intercept : (p,)
        The change in the kept coefficients that adds 1 to every predictor.
    """

    design: Design
    chosen: Leaf
    kept: Leaf
    places: Leaf
    scale: Leaf
    center: Leaf
    intercept: Leaf
    is_bounded = False

    def split(self, beta: Leaf) -> tuple[Leaf, Leaf]:
        """Return the kept coefficients and the effects, for `beta` (columns, ...) in the user's units."""
        own, kept = gather(beta, self.chosen), gather(beta, self.kept) if len(self.kept) else 0 * beta[:1]
        return kept + leading(self.intercept, kept) * matmul(self.center, own), own * leading(self.scale, own)

    def join(self, kept: Leaf, effects: Leaf) -> Leaf:
        """Undo `split`."""
        own = effects / leading(self.scale, effects)
        kept = kept - leading(self.intercept, kept) * matmul(self.center, own)
        return gather(namespace(own, kept).concatenate([own, kept]), self.places)

    def _spread(self, effects: Leaf) -> Leaf:
        xp = namespace(self, effects)
        return gather(xp.pad(effects, [(0, len(self.kept))] + [(0, 0)] * (effects.ndim - 1)), self.places)

    def entries(self) -> tuple[Leaf, Leaf]:
        return np.arange(self.count)[None], self.design.dense()[:, self.chosen]

    def predictor(self, effects: Leaf) -> Leaf:
        return self.design.predictor(self._spread(effects))

    def transpose(self, weights: Leaf) -> Leaf:
        return gather(self.design.transpose(weights), self.chosen)

    def variances(self, of_effects: Leaf) -> Leaf:
        return self.design.variances(self._spread(of_effects))

    def column_squares(self, weights: np.ndarray) -> np.ndarray:
        return self.design.column_squares(weights)[self.chosen]

    def reach(self) -> tuple[float, float, int]:
        return -np.inf, np.inf, self.count

    def matrix(self) -> sparse.csr_array:
        """Return the columns without the centring that would fill them in."""
        matrix = sparse.hstack([term.matrix() for term in self.design.terms], "csr")[:, self.chosen]
        return matrix if self.design.scale is None else matrix @ sparse.diags_array(1 / self.design.scale[self.chosen])

    def map_rows(self, function: Callable[[Leaf], Leaf]) -> Self:
        return replace(self, design=self.design.map_rows(function))

    def settled(self) -> Self:
        return self

    def for_passes(self) -> Term:
        return replace(self, design=self.design.for_passes())
