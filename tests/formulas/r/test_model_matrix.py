"""Design matrices against those of R's model.matrix, whose summaries are stored."""

import numpy as np
import pytest

from tests.formulas.designs import build_design
from tests.formulas.r.cases import EXPECTED, from_r, table

TABLE = table()


def differences(lines):
    for line in lines.splitlines():
        terms, *numbers = line.split("\t")
        width, rank, squares, total = map(float, numbers)
        X, y = build_design(f"y ~ {terms}", TABLE, columns={}).X, TABLE.y.to_numpy()
        scaled = X / np.maximum(np.linalg.norm(X, axis=0), 1e-300)
        fitted, _, own_rank, _ = np.linalg.lstsq(scaled, y, rcond=1e-9)
        if own_rank != rank or X.shape[1] > width or abs(np.sum((y - scaled @ fitted) ** 2) - squares) > 1e-5:
            yield terms, "spans something else"
        elif width == rank and abs(np.arcsinh(y @ X).sum() - total) > 1e-5:  # R's repeated columns are left out
            yield terms, "has other columns"


@pytest.mark.filterwarnings("ignore:As in R")
def test_the_columns_are_those_of_r():
    lines = EXPECTED.read_text()
    assert lines.count("\n") > 400 and not list(differences(lines))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:As in R")
def test_more_formulas_against_r_itself():
    try:
        lines = from_r(2000, seed=2)
    except FileNotFoundError:
        pytest.skip("R is not installed")
    assert not list(differences(lines))


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("flag", "Intercept flag"),
        ("flag*x", "Intercept flag x flag:x"),
        ("flag/x", "Intercept flag flag[False]:x flag[True]:x"),
        ("0 + flag", "flag[False] flag[True]"),
        ("0 + b['n']", "b['n']"),
    ],
)
def test_the_names_of_true_and_false(terms, names):
    assert build_design(f"y ~ {terms}", TABLE, columns={}).names == tuple(names.split())


def test_what_r_leaves_out_is_said_and_the_advice_works(recwarn):
    with pytest.warns(UserWarning, match="add x to the formula"):
        assert build_design("y ~ x:z + x:b", TABLE, columns={}).names[1:] == ("x:z", "x:b[n]")
    assert len(build_design("y ~ x:z + x:b + x", TABLE, columns={}).names) == 4 and not recwarn
