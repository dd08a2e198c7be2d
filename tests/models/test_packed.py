import jax
import numpy as np
import pytest
from scipy import sparse

import cdajax
from cdajax.models import packed

RNG, ROWS = np.random.default_rng(0), 300


def with_every_kind_of_array():
    table = {"y": RNG.poisson(1, ROWS), "x": RNG.normal(size=ROWS), "t": RNG.random(ROWS), "row": np.arange(ROWS)}
    table |= {name: RNG.integers(20, size=ROWS) for name in "fg"}
    return cdajax.from_formula("y ~ x + C(f) + (0 + x|g) + (1|row)", table, family="poisson", exposure="t")


def with_sparse_columns():
    X = sparse.csr_array((RNG.normal(size=ROWS), (np.arange(ROWS), RNG.integers(30, size=ROWS))))
    return cdajax.from_arrays(X, RNG.integers(2, size=ROWS))


@pytest.mark.parametrize("is_wide", [True, False])
@pytest.mark.parametrize("build", [with_every_kind_of_array, with_sparse_columns])
def test_a_read_gives_the_same_rows_with_the_table_as_without(build, is_wide):
    rows, column, index = build().rows, RNG.integers(2**20, size=ROWS, dtype=np.int32), np.int32([7, 0, 299, 7])
    table = packed.pack(rows, column, reads=1000)
    assert table is not None
    with jax.enable_x64(is_wide):
        found, expected = (jax.jit(packed.read)(rows, column, each, index) for each in (table, None))
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


def test_no_copy_is_made_for_few_reads_or_of_a_large_table(monkeypatch):
    rows, column = with_every_kind_of_array().rows, np.ones(ROWS, np.int32)
    assert packed.pack(rows, column, reads=30) is None
    monkeypatch.setattr(packed, "_MOST_BYTES", 1000)
    assert packed.pack(rows, column, reads=1000) is None
