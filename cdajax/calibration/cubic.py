"""The cubic term T(u, u, u)/6 of the loss's Taylor expansion, in the coordinates u of θ = center + scale @ u."""

import itertools
import operator
from typing import NamedTuple

import numpy as np

from cdajax.models import Model, Rows, likelihood
from cdajax.models.host_passes import reduce_on_host
from cdajax.runtime.arrays import Leaf, gather, slices
from cdajax.runtime.products import times
from cdajax.terms import Design
from cdajax.terms.base import from_entries

_BAND = 36
_MOST_WIDTH = 200
_MOST_ROUNDING = 1e-8  # in the log density
# What a product costs if one factor is sparse, and if both are, in products of dense matrices.
_HALF_SPARSE_COST, _SPARSE_COST = 6, 60


class Cubic(NamedTuple):
    """The coefficients of u[a]·u[b]·u[c] for a ≤ b ≤ c. A band has some a's, by the pairs (b, c) that they can meet."""

    bands: tuple[Leaf, ...]

    @classmethod
    def of(cls, third: np.ndarray) -> "Cubic":
        """Pack the polynomial Σ `third`[a, b, c]·u[a]·u[b]·u[c]/6."""
        (b, c), a = np.triu_indices(len(third)), np.arange(len(third))[:, None]
        packed = sum(third.transpose(order)[:, b, c] for order in itertools.permutations(range(3)))
        repeats = np.where(a == c, 6, np.where((a == b) | (b == c), 2, 1))
        packed = np.where(a <= b, packed / repeats / 6, 0)
        return cls(tuple(np.ascontiguousarray(packed[own, b >= own.start]) for own in slices(len(third), _BAND)))

    def terms(self, whitened: Leaf) -> list[Leaf]:
        """Return vectors whose entries add up to the polynomial."""
        b, c = np.array(np.triu_indices(len(whitened)), np.int32)
        pairs, owns = gather(whitened, b) * gather(whitened, c), slices(len(whitened), _BAND)
        products = (times(band.T, whitened[own]) for own, band in zip(owns, self.bands, strict=True))
        return [product * pairs[-len(product) :] for product in products]


def _is_sparse(design: Design) -> np.ndarray:
    """Mark those of `Design.own_entries` whose column changes from row to row."""
    counts = [term[:1].entries()[1].shape[1] for term in design.terms]
    return np.repeat([*(not term.is_dense for term in design.terms), False], [*counts, 1])


def cubic_work(design: Design) -> float:
    """Return what `third_derivatives` costs, in products of dense matrices."""
    (num_rows, width), is_sparse = design.shape, _is_sparse(design)
    if not is_sparse.any():
        return num_rows * width**3 if width <= _MOST_WIDTH else np.inf
    pairs = _SPARSE_COST * is_sparse.sum() ** 2 + _HALF_SPARSE_COST * (~is_sparse).sum() ** 2
    return num_rows * len(is_sparse) * pairs / 2 if width <= _MOST_WIDTH else np.inf


def _sums_by_kind(design: Design, weights: np.ndarray) -> tuple:
    """Return the coefficients of s³, 3s²x, 3sx² and x³ in Σ weights·(s + x)³.

    A row's predictor is s + x, from its sparse entries among all w columns and from its q dense ones. The shapes are
    (w², w), (w², q), (q, w, q) and (q, q, q).
    """
    (columns, values, to_own), is_sparse = design.own_entries(), _is_sparse(design)
    width, dense = len(to_own), values.compress(~is_sparse, axis=1)
    columns, values = columns.compress(is_sparse, axis=1), values.compress(is_sparse, axis=1)
    a, b = np.triu_indices(is_sparse.sum())
    products = values[:, a] * values[:, b] * (1 + (a < b))
    pairs = from_entries(columns[:, a] * width + columns[:, b], products, width**2)
    singles, weighted = from_entries(columns, values * weights[:, None], width).T, dense * weights[:, None]
    with_squares = ((singles @ part, weighted.T @ part) for part in (dense * column[:, None] for column in dense.T))
    once, never = map(np.array, zip(*with_squares, strict=True))
    return (singles.tocsr() @ pairs).T, 3 * (pairs.T @ weighted), 3 * once, never


def third_derivatives(model: Model, center: Leaf, scale: Leaf, is_included: np.ndarray) -> np.ndarray | None:
    """Return an array for `Cubic.of`, over the rows that are included, or None if rounding would spoil it."""
    design, width = model.rows.design, len(center)

    def weights(rows: Rows, is_included: np.ndarray) -> np.ndarray:
        return np.where(is_included, likelihood.row_terms(model.family, rows, center).derivatives.third, 0)

    def whitening_first(rows: Rows, is_included: np.ndarray) -> np.ndarray:
        columns, own = np.ascontiguousarray(rows.design.predictor(scale).T), weights(rows, is_included)
        return np.array([(columns * (own * column)) @ columns.T for column in columns])

    if not _is_sparse(design).any():
        return reduce_on_host(whitening_first, model.rows, is_included)

    # Whitening last keeps the rows sparse, but loses digits where columns are collinear. So a few points check it.
    points = np.random.default_rng(0).normal(size=(width, 2))

    def whitening_last(rows: Rows, is_included: np.ndarray) -> tuple:
        own, changes = weights(rows, is_included), rows.design.predictor(scale @ points)
        return *_sums_by_kind(rows.design, own), own @ (changes * changes * changes)

    thrice, twice, once, never, expected = reduce_on_host(whitening_last, model.rows, is_included, join=operator.add)
    columns, _, to_own = design[:1].own_entries()
    third, dense = thrice.toarray().reshape(3 * [width + 1]), columns[0, ~_is_sparse(design)]
    third[..., dense] += twice.reshape(width + 1, width + 1, -1)
    once[:, dense] += never
    third[np.ix_(dense, range(width + 1), dense)] += once
    for _ in range(3):
        third = np.tensordot(third, to_own @ scale, (0, 0))
    found = np.einsum("abk,ak,bk->k", third @ points, points, points)
    return third if np.abs(found - expected).max() < _MOST_ROUNDING else None
