"""Dates, durations and times of day give the same columns in every type, for training rows and for new ones."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import cdajax
from cdajax import InputError
from tests.formulas.designs import build_design
from tests.formulas.test_new_table import apply, learn, stored
from tests.inference.fits import made_up_fit

Y = [0, 1, 0, 1]
DAYS = pd.to_datetime(["2024-01-15", "2024-02-05", "2024-03-01", "2024-03-10"])
DATES = {
    "nanoseconds": DAYS.as_unit("ns"),
    "numpy days": DAYS.to_numpy().astype("M8[D]"),
    "objects": list(DAYS.date),
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "periods": DAYS.to_period("D"),
    "arrow": pd.arrays.ArrowExtensionArray(pa.array(DAYS.date)),
    "polars": pl.Series(list(DAYS.date)),
    "categorical": pd.Categorical(DAYS.date, ordered=True),
    "iso": list(DAYS.strftime("%Y-%m-%d")),
    "sas": ["15JAN2024", "05FEB2024", "01MAR2024", "10MAR2024"],
}
OF_DATES = {
    "I(x <= '2024-02-05')": [1, 1, 0, 0],
    "I(x > cutoff)": [0, 0, 1, 1],
    "I(x %in% c('2024-02-05', '2024-03-10'))": [0, 1, 0, 1],
    "as.numeric(x)": [19737, 19758, 19783, 19792],
    "I(x - min(x))": [0, 21, 46, 55],
    "years(x - '2023-01-15')": np.array([365, 386, 411, 420]) / 365.25,
    "days(pmin(x, '2024-02-06') - x)": [0, 0, -24, -33],
    "month(x + 20)": [2, 2, 3, 3],
    "wday(x)": [2, 2, 6, 1],
}
SPANS = pd.to_timedelta([1, 2.5, 30, 730.5], "D")
DURATIONS = [SPANS.as_unit("s"), list(SPANS.to_pytimedelta()), pa.array(SPANS), pl.Series(list(SPANS.to_pytimedelta()))]


@pytest.mark.parametrize("form", DATES)
def test_dates_are_dates_in_every_type(form):
    formula = f"y ~ {' + '.join(OF_DATES)} + (1|x)"
    design = learn(formula, {"y": Y, "x": DATES[form]}, cutoff=datetime.date(2024, 2, 6))
    expected = np.column_stack(list(OF_DATES.values()))
    assert_allclose(design.X[:, 1:], expected)
    recipe = stored(design.recipe)
    for new in DATES.values() if form in ("zoned", "iso") else [DATES[form], DAYS]:
        block = apply(recipe, {"x": new}, slice(1, 4))
        assert_allclose(block.X[:, 1:], expected[1:])
        assert block.groups["x"].index.tolist() == design.groups["x"].labels.codes[1:].tolist()


@pytest.mark.parametrize("x", DURATIONS)
def test_durations_count_in_days(x):
    formula = "y ~ x + years(x) + I(x > weeks(1)) + I(x >= '60 hours') + offset(log(x)) + (1|x)"
    design, days = build_design(formula, {"y": Y, "x": x}, columns={"exposure": "x"}), np.array([1, 2.5, 30, 730.5])
    for block in (design, apply(stored(design.recipe), {"x": list(map(str, SPANS))})):
        assert_allclose(block.X[:, 1:].T, [days, days / 365.25, [0, 0, 1, 1], [0, 1, 1, 1]])
        assert_allclose([block.columns["exposure"], np.exp(block.columns["offset"])], [days, days])
    assert not block.levels["x"]
    model = cdajax.from_arrays(np.eye(4), Y, family="poisson", exposure=x)
    assert_allclose(np.exp(model.rows.offset), days)


def test_an_exposure_keeps_its_unit_in_a_saved_fit(tmp_path):
    model = cdajax.from_formula("y ~ 1", {"y": Y, "t": SPANS}, family="poisson", exposure="t")
    cdajax.save(model, made_up_fit(model), tmp_path)
    fit = cdajax.load(tmp_path)
    assert_allclose(cdajax.predict(*fit, {"t": [1]}, exposure=pd.Timedelta(weeks=1)), cdajax.predict(*fit, {"t": [7]}))
    in_years = cdajax.from_formula("y ~ 1", {"y": Y, "t": [1, 2, 3, 4]}, family="poisson", exposure="t")
    with pytest.raises(InputError, match="fitted on numbers, whose unit it cannot know"):
        cdajax.predict(in_years, made_up_fit(in_years), {"t": SPANS})


def test_times_of_day():
    clocks = [datetime.time(1), datetime.time(6, 30), datetime.time(12), datetime.time(23)]
    recipe = stored(learn("y ~ hours(x) + I(x >= '12:00') + (1|x)", {"y": Y, "x": clocks}).recipe)
    for new in (clocks, pl.Series(clocks), ["01:00", "6:30", "12:00:00", "11:00 pm"]):
        block = apply(recipe, {"x": new})
        assert block.X[:, 1:].T.tolist() == [[1, 6.5, 12, 23], [0, 0, 1, 1]] and not block.levels["x"]


def test_a_date_is_found_in_its_period():
    recipe = stored(learn("y ~ I(x >= '2024-02-15') + (1|x)", {"y": Y, "x": DAYS.to_period("M")}).recipe)
    for new in (DAYS, ["2024-01", "2024-02", "2024-03", "2024-03"]):
        block = apply(recipe, {"x": new})
        assert block.X[:, 1].tolist() == [0, 1, 1, 1] and block.groups["x"].index.tolist() == [0, 1, 2, 2]
    with pytest.raises(InputError, match="'2024Q1' in row 0.*not within one period"):
        apply(recipe, {"x": DAYS.to_period("Q")})


@pytest.mark.parametrize(
    ("term", "message", "advised"),
    [
        ("x", r"as.numeric\(x\)", "as.numeric(x)"),
        ("log(x)", r"days\(x - '2020-01-01'\)", "log(days(x - '2020-01-01'))"),
        ("I(x > 2023)", r"year\(x\)", "I(year(x) > 2023)"),
        ("I(x > '01/02/2024')", "2024-12-31", "I(x > '2024-02-01')"),
        ("x.dt.month", r"month\(x\)", "month(x)"),
        ("cut(x, 'month')", r"format\(x, '%Y-%m'\)", "format(x, '%Y-%m')"),
        ("I(us > '2024-04-01')", r"'1/2/2024' in row 0.*as.Date\(us, ", "I(as.Date(us, '%m/%d/%Y') > '2024-04-01')"),
    ],
)
def test_what_is_unclear_is_refused_with_advice_that_works(term, message, advised):
    frame = {"y": Y, "x": DAYS, "us": ["1/2/2024", "3/4/2024", "5/6/2024", "1/1/2025"]}
    with pytest.raises(InputError, match=message):
        learn(f"y ~ {term}", frame)
    assert learn(f"y ~ {advised}", frame).X.shape[1] > 1


@pytest.mark.parametrize(
    ("training", "new", "message"),
    [
        (SPANS, [3], "'3' in row 0, but it held durations"),
        ([1, 2, 3, 4], SPANS, "held numbers in training"),
        (DAYS, ["2024-01-15", "01/02/2024"], "'01/02/2024' in row 1"),
        (DATES["zoned"], ["2024-10-27 02:30"], "change of the clocks"),
    ],
)
def test_new_rows_whose_meaning_is_unclear(training, new, message):
    with pytest.raises(InputError, match=message):
        apply(learn("y ~ as.numeric(x)", {"y": Y, "x": training}).recipe, {"x": new})
