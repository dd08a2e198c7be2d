"""Eliminating group effects, finest first, from a Gaussian posterior, on the host.

Terms come coarsest first. An earlier term is a *parent* of a later one if each level of the later lies within one of
its levels. That covers nested factors, two terms on one factor, and every term before one with a level per row.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from cdajax.terms import Term

_LARGEST_DENSE_BLOCK = 500
_MOST_ITERATIONS = 500

ByParent = list[dict[int, np.ndarray]]


def find_parents(terms: Sequence[Term]) -> ByParent:
    """Return for each term a dict from its parents' positions to the parent's level around each of its own."""
    parents: ByParent = [{} for _ in terms]
    levels = {k: found for k, term in enumerate(terms) if (found := term.partition())}
    for j, k in itertools.combinations(levels, 2):
        if (index := levels[k].level_values(levels[j].on_host()[0])) is not None:
            parents[k][j] = index
    return parents


def eliminate(
    terms: Sequence[Term], parents: ByParent, weights: np.ndarray, precisions: np.ndarray
) -> tuple[list[np.ndarray], ByParent]:
    """Integrate out the terms, finest first, from a Gaussian likelihood whose rows have the curvatures `weights`.

    Returns each level's information, and its coupling to each parent: the entries of the Hessian that are left when its
    turn comes. `precisions` holds each term's 1/σ². Crossed pairs are ignored, so this is exact only for nested terms.
    """

    def entries(k: int, j: int) -> np.ndarray:
        (columns, values), (_, others) = terms[k].entries(), terms[j].entries()
        products = weights[:, None] * values * others
        return np.bincount(np.broadcast_to(columns, products.shape).ravel(), products.ravel(), terms[k].count)

    information = [entries(k, k) for k in range(len(terms))]
    couplings = [{j: entries(k, j) for j in parents[k]} for k in range(len(terms))]
    for k in reversed(range(len(terms))):
        for j, index in parents[k].items():
            share = couplings[k][j] / (information[k] + precisions[k])
            information[j] = np.maximum(information[j] - np.bincount(index, share * couplings[k][j]), 0)
            for above in parents[j]:
                couplings[j][above] = couplings[j][above] - np.bincount(index, share * couplings[k][above])
    return information, couplings


def can_factorise(terms: Sequence[Term], parents: ByParent) -> bool:
    """Say whether elimination, finest term first, stays sparse. A crossed term fills in all that come before it."""
    filled = [sum(term.count for term in terms[:k]) for k in range(len(terms)) if len(parents[k]) < k]
    return max(filled, default=0) <= _LARGEST_DENSE_BLOCK


def solve(matrix: sparse.csr_array, right: np.ndarray, guess: np.ndarray, factorise: bool, rtol: float) -> np.ndarray:
    """Solve a positive definite system for each column of `right`: exactly, or by conjugate gradients from `guess`."""
    diagonal = matrix.diagonal()
    if matrix.nnz == len(diagonal):
        return right / diagonal[:, None]
    root = sparse.diags_array(diagonal**-0.5)
    scaled, right = (root @ matrix @ root).tocsr(), root @ right
    if factorise:
        finest_first = scaled[::-1, ::-1].tocsc()
        try:
            factors = splu(finest_first, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError(error) from None
        return root @ factors.solve(right[::-1])[::-1]
    pairs = zip(right.T, guess.T * diagonal**0.5, strict=True)
    return root @ np.column_stack([cg(scaled, b, x0, rtol=rtol, maxiter=_MOST_ITERATIONS)[0] for b, x0 in pairs])
