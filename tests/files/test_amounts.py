"""Units, currencies and totals."""

import warnings

import pandas as pd
import pytest

from cdajax import InputError, read_table
from tests.files.designs import column, design_of, workbook
from tests.formulas.designs import build_design

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "cells",
    [
        ["12,50 zł", "80,00 zł", "13,25 zł"],
        ["12 zł", "80 zł"],
        ["1 200 kr", "950 kr"],
        ["Rs. 500", "Rs. 70"],
        ["₹500", "₹70"],
        ["500円", "70円"],
        ["-€5", "€7"],
        ["($1,200)", "$30"],
        ["$1.2M", "$300K"],
        ["12.5%", "7%"],
        ["3,5 кг", "4 кг"],
        ["1.5 μg/m³", "2 μg/m³"],
        ["36.6°C", "37°C"],
        ["5.5 mL/min/1.73m2", "60 mL/min/1.73m2"],
        ["<5", "12", "30", "<5", "<5"],
        ["≥100", "≥100", "7"],
        ["<0.01", "<0.01", "0.5"],
        ["12*", "13*", "7"],
        ["1.5", "2 kg", "3", "4"],
    ],
    ids=" ".join,
)
def test_amounts_are_no_factor_unless_they_are_declared_one(save, cells):
    path = save(pd.DataFrame({"y": 1, "x": cells}).to_csv(index=False))
    with pytest.raises(InputError, match=r"'x' looks.* in line \d.*C\(x\)"):
        design_of("y ~ x", path)
    assert len(design_of("y ~ C(x)", path).names) == len(set(cells))


@pytest.mark.parametrize(
    "cells",
    [
        ["10 mg", "20 mg"],
        ["10mg", "20mg", "placebo"],
        ["45 years", "50 years"],
        ["5k", "7k", "9k"],
        ["5'11\"", "6'1\""],
    ],
)
def test_a_few_whole_amounts_are_a_factor_with_a_warning(save, cells):
    with pytest.warns(UserWarning, match="unit.*taken for a factor"):
        assert len(design_of("y ~ x", save(column(*cells))).names) == len(cells)


@pytest.mark.parametrize(
    "cells",
    [
        ["<5", "5-14", "15+"],
        ["<65", ">=65"],
        ["1st", "2nd", "3rd"],
        ["1 Poor", "2 Fair", "3 Very good"],
        ["1a", "1b", "2a"],
        ["E11.9", "I10"],
        ["R10", "R11"],
        ["18-24 years", "25-34 years"],
    ],
    ids=" ".join,
)
def test_bands_and_codes_are_factors(save, cells):
    assert len(design_of("y ~ x", save(column(*cells))).names) == len(cells)


A, B = [["a", 1, 10], ["a", 2, 20]], [["b", 0, 5], ["b", 4, 7]]
TOTALS = {
    "first": ([["Total", 7, 42], *A, *B], 2),
    "middle": ([*A, ["TOTAL:", 7, 42], *B], 4),
    "last, without the other number": ([*A, *B, ["Grand Total", 7, None]], 6),
    "after each group": ([*A, ["a Total", 3, 30], *B, ["b Total", 4, 12], ["Grand Total", 7, 42]], 4),
    "before each group": ([["Subtotal a", 3, 30], *A, ["Subtotal b", 4, 12], *B], 2),
    "after one group": ([*A, ["Total for a", 3, 30], *B], 4),
    "all": ([["All regions", 7, 42], *A, *B], 2),
    "a level of a long table": ([A[0], B[0], ["Both", 1, 15], A[1], B[1], ["Both", 6, 27]], 4),
    "German": ([*A, ["a Ergebnis", 3, 30], *B, ["b Ergebnis", 4, 12], ["Gesamtergebnis", 7, 42]], 4),
    "Russian": ([["Итого", 7, 42], *A, *B], 2),
    "a mean": ([*A, *B, ["Average", 1.75, 10.5]], 6),
}


@pytest.mark.parametrize("case", TOTALS)
def test_totals_are_named_and_can_be_dropped(save, case):
    rows, line = TOTALS[case]
    frame = pd.DataFrame(rows, columns=["g", "y", "x"])
    places = {frame.to_csv(index=False): f"Line {line}", workbook([list(frame), *rows]): f"Line {line}"}
    for content, place in (places | {frame.to_parquet(): f"Row {line - 2}"}).items():
        with pytest.raises(InputError, match=f"{place} looks like a row of totals.*--totals drop"):
            design_of("y ~ x", path := save(content))
        assert sorted(read_table(path, columns=["y", "x"], totals="drop")["y"]) == [0, 1, 2, 4]
        assert len(read_table(path, totals="keep")) == len(rows)


def test_without_its_total_a_column_has_its_type(save):
    frame = read_table(save("year,y\nTotal,7\n2020,3\n2021,4\n"), totals="drop")
    assert frame["year"].to_dict() == {3: 2020, 4: 2021}


def test_a_total_is_found_in_the_middle_of_a_long_file(save):
    half = "site,1\n" * 30_000
    with pytest.raises(InputError, match="Line 30002 looks like a row of totals"):
        read_table(save(f"g,y\n{half}Total,30000\n{half}"), columns=["y"])


@pytest.mark.parametrize(
    "text",
    [
        "g,y,x\nTotal,9,50\na,1,10\nb,2,20\n",
        "g,y,x\nPoland,7,42\na,1,10\nb,2,20\nc,0,5\nd,4,7\n",
        "g,y,x\na,1,10\na,2,20\n,3,30\nb,1,5\nb,4,7\n,5,12\n",
        "y\n3\n4\n5\n2\n14\n",
    ],
)
def test_what_may_be_a_total_is_announced(save, text):
    with pytest.warns(UserWarning, match="looks like a row of totals.*but was read as data"):
        assert len(read_table(save(text))) == text.count("\n") - 1


def test_labels_that_only_have_the_word_are_data(save):
    text = "g,y,x\nTotal hip,1,61\nPartial hip,0,70\nTotal knee,0,55\nPartial hip,1,80\nAll Saints,0,49\nALL,1,9\n"
    with warnings.catch_warnings(action="error"):
        assert len(read_table(save(text))) == 6


def test_totals_in_a_frame_are_announced():
    frame = pd.DataFrame([*A, *B, ["All", 7, 42]], columns=["g", "y", "x"])
    for table in (frame, frame.set_index("g"), frame.to_dict("list")):
        with pytest.warns(UserWarning, match="Row 4 looks like a row of totals.*'All'"):
            build_design("y ~ x", table, columns={})
