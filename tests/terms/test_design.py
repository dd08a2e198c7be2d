"""Every kind of term, alone and side by side, does what its matrix would, on the host and in a program."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from cdajax.terms.base import row_arrays
from cdajax.terms.design import Design
from cdajax.terms.levels import Levels
from cdajax.terms.sparse import Sparse, as_term

ROWS = 50


def terms_and_matrices():
    rng = np.random.default_rng(0)
    index, slope, full = rng.integers(0, 7, ROWS), rng.normal(size=ROWS), rng.normal(size=(ROWS, 5))
    scattered = sparse.random_array((ROWS, 40), density=0.04, random_state=rng).toarray()
    scattered[:, 3] = 2000 + rng.normal(size=ROWS)
    return {
        "dense": (as_term(full), full),
        "two columns": (as_term(full[:, :2]), full[:, :2]),
        "sparse": (as_term(sparse.coo_array(scattered)), scattered),
        "levels": (Levels(index, count=7), np.eye(7)[index]),
        "slopes": (Levels(index, slope, count=7), np.eye(7)[index] * slope[:, None]),
        "reference": (Levels(np.maximum(index - 1, 0), (index > 0).astype(np.int8), count=6), np.eye(7)[index, 1:]),
        "one for each row": (Levels(None, count=ROWS), np.eye(ROWS)),
    }


CASES = terms_and_matrices()


def operations(design, effects, weights):
    vector, some = (effects[:, 0], weights[:, 0]), design[np.array([7, 3, 7])]
    products = design.predictor(effects), design.predictor(vector[0]), design.transpose(weights)
    return *products, design.transpose(vector[1]), design.gram(vector[1]), some.predictor(vector[0]), some.dense()


@pytest.mark.parametrize("names", [*([name] for name in CASES), list(CASES)], ids=[*CASES, "all"])
@pytest.mark.parametrize("is_standardised", [False, True])
def test_a_design_does_what_its_matrix_would(names, is_standardised):
    design, X = Design.of(*(CASES[name][0] for name in names)), np.hstack([CASES[name][1] for name in names])
    if is_standardised:
        center, scale = X.mean(axis=0), X.std(axis=0) + 0.5
        design, X = design.standardized(center, scale), (X - center) / scale
    rng = np.random.default_rng(1)
    effects, weights = rng.normal(size=(X.shape[1], 3)), rng.normal(size=(ROWS, 3))
    expected = X @ effects, X @ effects[:, 0], X.T @ weights, X.T @ weights[:, 0], (X.T * weights[:, 0]) @ X
    expected += X[[7, 3, 7]] @ effects[:, 0], X[[7, 3, 7]]
    on_host = operations(design, effects, weights)
    assert all(type(result) is np.ndarray for result in on_host)
    for results in (on_host, jax.jit(operations)(design, effects, weights)) if len(names) > 1 else (on_host,):
        for result, truth in zip(results, expected, strict=True):
            assert_allclose(result, truth, rtol=1e-11, atol=1e-11)
    assert_allclose(
        design.cross(CASES["slopes"][0], weights[:, 0]), (X.T * weights[:, 0]) @ CASES["slopes"][1], atol=1e-11
    )


@pytest.mark.parametrize("name", CASES)
def test_scipy_gets_the_same_matrix_and_unused_effects_can_go(name):
    term, X = CASES[name]
    assert_allclose(term.matrix().toarray(), X)
    used, fewer = term[:4].in_use()
    assert_allclose(fewer.dense(), X[:4, used])
    assert not np.delete(X[:4], used, axis=1).any()


def test_a_sparse_matrix_stays_sparse_unless_a_row_is_too_full():
    matrix = sparse.csr_array(CASES["sparse"][1])
    assert isinstance(as_term(matrix), Sparse) and sum(array.size for array in row_arrays(as_term(matrix))) < 15 * ROWS
    assert as_term(sparse.vstack([matrix, np.ones((1, 40))])).is_dense
