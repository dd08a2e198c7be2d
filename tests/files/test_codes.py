import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from cdajax import read_table
from cdajax.formulas.files import read_new_table
from cdajax.formulas.new_table import NewTable
from tests.files.designs import column, design_of, workbook
from tests.formulas.designs import build_design

pytestmark = pytest.mark.filterwarnings("ignore:.*kept as different levels")
CODES = [
    ("250.0", "250.00", "401.1"),
    ("250", "250.0", "V10"),
    ("1.1", "1.10", "1.2"),
    ("1,1", "1,10", "1,2"),
    ("007", "7", "8"),
    ("007", "7", "8.5"),
    ("1e3", "1000", "2"),
    ("+1", "1", "2"),
    ("-07", "-7", "2"),
    ("9007199254740992", "9007199254740993", "1.5"),
    ("12345678901234567890", "12345678901234567891", "1"),
]


@pytest.mark.parametrize("codes", CODES, ids=" ".join)
def test_codes_stay_apart_and_are_found_again(save, codes):
    path = save(column(*codes, *codes, "NA") if "V10" not in codes else column(*codes, *codes, ""))
    design = design_of("y ~ (1|x)", path, drop_missing=True)
    through_a_frame = build_design("y ~ (1|x)", read_table(path), columns={}, drop_missing=True)
    assert design.levels["x"] == through_a_frame.levels["x"] == sorted(codes)
    again = NewTable(design.recipe, read_table(path), {}, ["groups"], True).block(slice(None))
    assert list(again.groups[0].index) == list(design.groups[0].index)
    for code in codes:
        frame, _ = read_new_table(save(column(code)), design.recipe, {}, ["groups"], [])
        found = NewTable(design.recipe, frame, {}, ["groups"], False).block(slice(None))
        assert design.levels["x"][found.groups[0].index[0]] == code


@pytest.mark.parametrize(
    "term",
    [
        "C(x)",
        "S(x)",
        "T(x, '1.10')",
        "C(x, Sum)",
        "factor(x)",
        "as.factor(x)",
        "relevel(factor(x), ref='1.2')",
        "C(x):y2",
    ],
)
def test_every_way_to_write_a_factor_keeps_them_apart(save, term):
    path = save("y,y2,x\n0,1,1.1\n1,2,1.10\n0,3,1.2\n1,4,1.1\n")
    with pytest.warns(UserWarning, match="'x' has both '1.1' and '1.10', which were kept"):
        assert list(design_of(f"y ~ {term}", path).recipe.memory.factors.values()) == [["1.1", "1.10", "1.2"]]


def test_groupings_comparisons_and_numbers(save):
    path = save("y,g,x\n0,a,1.1\n1,a,1.10\n0,b,1.2\n1,b,1.1\n")
    assert len(design_of("y ~ (1|g/x)", path).levels["g:x"]) == 4
    assert list(design_of("x['1.10'] ~ 1", path).y) == [0, 1, 0, 0]
    assert list(design_of("y ~ I(x == '1.1')", path).X[:, 1]) == [1, 0, 0, 1]
    with warnings.catch_warnings(action="error"):
        assert list(design_of("y ~ x", path).X[:, 1]) == [1.1, 1.1, 1.2, 1.1]
    for formula in "y ~ x + (1|x)", "y ~ as.numeric(x) + (1|x)":
        both = design_of(formula, path)
        assert both.levels["x"] == ["1.1", "1.10", "1.2"] and list(both.X[:, 1]) == [1.1, 1.1, 1.2, 1.1]


@pytest.mark.filterwarnings("error")
def test_numbers_with_one_spelling_each_stay_numbers(save):
    assert design_of("y ~ (1|x)", save(column("1.10", "1.20", "10.50"))).levels["x"] == [1.1, 1.2, 10.5]


@pytest.mark.parametrize("pair", [("1.1", "1.10"), ("250", "250.0"), ("250.0", "250.00")])
def test_a_second_spelling_is_noticed_late_in_a_long_column(save, pair):
    frame = read_table(save(column(*[pair[0], "3.5"] * 1000, pair[1]).replace(";", ",")))
    assert len(build_design("y ~ (1|x)", frame, columns={}).levels["x"]) == 3


def test_the_spellings_follow_a_frame_or_their_loss_is_announced(save, tmp_path):
    frame = read_table(save(workbook([["y", "x"], [0, "1.1"], [1, "1.10"], [0, 1.234], [1, "1.10"]])))
    frame.to_parquet(tmp_path / "t.parquet")
    kept = [frame.iloc[::-1].head(3), frame.reset_index(drop=True), pickle.loads(pickle.dumps(frame.assign(z=1)))]
    for own, expected in zip(kept, [[0, 1, 0], [0, 1, 2, 1], [0, 1, 2, 1]], strict=True):
        assert list(build_design("y ~ (1|x)", own, columns={}).groups["x"].labels.codes) == expected
    assert frame["x"].dtype == np.float64 and len(pd.read_parquet(tmp_path / "t.parquet")) == 4
    with pytest.warns(UserWarning, match="taken for one level.*path"):
        assert build_design("y ~ (1|x)", frame.assign(x=frame["x"].round(1)), columns={}).levels["x"] == [1.1, 1.2]
