"""The terms whose effects are coefficients, side by side."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np

from cdajax.runtime.arrays import Leaf, leading, matmul, namespace
from cdajax.terms.base import Term, from_entries, map_rows
from cdajax.terms.dense import Dense


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design(Term):
    """The matrix (x − `center`)/`scale`, where x is the columns of all the `terms`, in order.

    Centring would fill an index or a sparse matrix in, so it is done to the coefficients. Where the terms have
    absorbed all of it, `center` and `scale` (count,) are None.
    """

    terms: tuple[Term, ...]
    center: Leaf | None = None
    scale: Leaf | None = None

    @classmethod
    def of(cls, *terms: Term) -> "Design":
        return cls(terms, count=sum(term.count for term in terms))

    def places(self) -> list[tuple[Term, slice]]:
        """Return each term with its columns."""
        ends = itertools.accumulate(term.count for term in self.terms)
        return [(term, slice(end - term.count, end)) for term, end in zip(self.terms, ends, strict=True)]

    def entries(self) -> tuple[Leaf, Leaf]:
        return np.arange(self.count)[None], self.dense()

    def predictor(self, effects: Leaf) -> Leaf:
        if self.scale is not None:
            effects = effects / leading(self.scale, effects)
        first, *others = (term.predictor(effects[columns]) for term, columns in self.places())
        total = sum(others, first)
        return total if self.center is None else total - matmul(self.center, effects)

    def variances(self, of_effects: Leaf) -> Leaf:
        if self.center is None or self.scale is None:
            return sum(term.variances(of_effects[own]) for term, own in self.places())
        plain, own = Design.of(*self.terms), of_effects / self.scale**2
        return plain.variances(own) - 2 * plain.predictor(own * self.center) + own @ self.center**2

    def column_squares(self, weights: np.ndarray) -> np.ndarray:
        squares = np.concatenate([term.column_squares(weights) for term in self.terms])
        if self.center is None or self.scale is None:
            return squares
        sums = Design.of(*self.terms).transpose(weights)
        return (squares - self.center * (2 * sums - self.center * weights.sum())) / self.scale**2

    def spreads(self, scale: Leaf, less: Leaf = None) -> Leaf:
        """Return the standard deviations (n,) of `predictor`, `less` that of one row, for the effects scale @ z."""
        xp = namespace(self, scale)
        if xp is np and not all(term.is_dense for term in self.terms):
            columns, values, to_own = self.own_entries()
            parts = from_entries(columns, values, len(to_own)) @ (to_own @ scale)
        else:
            parts = self.predictor(scale)
        parts = parts if less is None else parts - less @ scale
        return xp.sqrt(xp.einsum("ij,ij->i", parts, parts))

    def own_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the terms' `entries` and a last column of ones, with the map from effects to those columns' own."""
        parts = [np.broadcast_arrays(*term.entries()) for term in self.terms]
        columns = [part[0] + own.start for part, (_, own) in zip(parts, self.places(), strict=True)]
        ones, to_own = np.ones((len(columns[0]), 1), np.int32), np.eye(self.count + 1, self.count)
        if self.center is not None and self.scale is not None:
            to_own[-1] = -self.center
            to_own /= self.scale
        values = np.hstack([*(part[1] for part in parts), ones], dtype=float)
        return np.hstack([*columns, self.count * ones], dtype=np.int32), values, to_own

    def transpose(self, weights: Leaf) -> Leaf:
        sums = namespace(self, weights).concatenate([term.transpose(weights) for term in self.terms])
        if self.center is None:
            return sums
        return (sums - leading(self.center, sums) * weights.sum(axis=0)) / leading(self.scale, sums)

    def cross(self, other: Term, weights: Leaf) -> Leaf:
        sums = namespace(self, other, weights).concatenate([term.cross(other, weights) for term in self.terms])
        if self.center is None or self.scale is None:
            return sums
        return (sums - self.center[:, None] * other.transpose(weights)) / self.scale[:, None]

    def gram(self, weights: Leaf) -> Leaf:
        """Return XᵀWX, where W is the diagonal of `weights` (n,)."""
        if namespace(self, weights) is np and sum(term.is_dense for term in self.terms) > 1:
            merged, origins = self._with_one_dense_term()
            return merged.gram(weights)[np.ix_(*[np.argsort(origins)] * 2)]
        terms, order = self.terms, range(len(self.terms))
        upper = {(j, k): terms[j].cross(terms[k], weights) for j in order for k in order[j:]}
        gram = namespace(upper).block([[upper[j, k] if j <= k else upper[k, j].T for k in order] for j in order])
        if self.center is None or self.scale is None:
            return gram
        sums = Design.of(*terms).transpose(weights) - self.center * weights.sum() / 2
        return (gram - self.center[:, None] * sums - sums[:, None] * self.center) / (self.scale[:, None] * self.scale)

    def _with_one_dense_term(self) -> tuple["Design", np.ndarray]:
        """Return the design with all its dense columns first, and where each of its columns came from."""
        places = sorted(self.places(), key=lambda place: not place[0].is_dense)
        order = np.concatenate([np.arange(self.count)[own] for _, own in places])
        values = np.hstack([term.dense() for term in self.terms if term.is_dense])
        terms = Dense(values, count=values.shape[1]), *(term for term in self.terms if not term.is_dense)
        center, scale = jax.tree.map(lambda part: part[order], (self.center, self.scale))
        return Design(terms, center, scale, count=self.count), order

    def dense(self) -> Leaf:
        parts = [term.dense() for term in self.terms]
        values = parts[0] if len(parts) == 1 else namespace(parts).concatenate(parts, axis=1)
        return values if self.center is None else (values - self.center) / self.scale

    def map_rows(self, function: Callable[[Leaf], Leaf]) -> Self:
        return replace(self, terms=map_rows(function, self.terms))

    def for_passes(self) -> "Design":
        return replace(self, terms=tuple(term.for_passes() for term in self.terms))

    def standardized(self, center: np.ndarray, scale: np.ndarray) -> Self:
        """Return (x − `center`)/`scale`, for a design that is still in the user's units."""
        terms, *left = zip(*(term.absorb(center[own], scale[own]) for term, own in self.places()), strict=True)
        center, scale = map(np.concatenate, left)
        if center.any() or (scale != 1).any():
            return replace(self, terms=terms, center=center, scale=scale)
        return replace(self, terms=terms)
