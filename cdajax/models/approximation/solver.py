"""Linear systems in the stacked effects of all terms, on the host."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from cdajax.models.approximation.nesting import ByParent
from cdajax.terms.base import Term

_LARGEST_DENSE_BLOCK = 500
_MOST_ITERATIONS = 500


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
