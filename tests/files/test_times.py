import datetime

import pandas as pd
import pytest

from cdajax import InputError, read_table
from cdajax.formulas.files import read_new_table
from cdajax.formulas.new_table import NewTable
from tests.files.designs import column, design_of, listed, workbook
from tests.formulas.designs import build_design

pytestmark = pytest.mark.filterwarnings("error")
MOMENTS = pd.to_datetime(["2024-01-05 00:07:09", "1959-03-21 12:30:00", "2023-12-01 23:59:59"])
DAYS = ["%Y-%m-%d", "%Y/%m/%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d-%m-%Y", "%d%b%Y", "%d-%b-%Y", "%d %B %Y"]
DAYS += ["%b %d, %Y", "%A, %B %d, %Y", "%Y-%b-%d", "%Y年%m月%d日"]
TIMES = ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f", "%d%b%Y:%H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y, %H:%M:%S"]


@pytest.mark.parametrize("form", DAYS + TIMES)
def test_dates_in_each_spelling(save, form):
    found = read_table(save(column(*MOMENTS.strftime(form).str.upper(), "NA")))["x"]
    assert listed(found) == [*(MOMENTS.normalize() if form in DAYS else MOMENTS), None]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["9/15/2023", "1/5/2024", "2024-02-03"], ["2023-09-15", "2024-01-05", "2024-02-03"]),
        (["1st March 2024", "5. Mai 2024", "3 de agosto de 2024"], ["2024-03-01", "2024-05-05", "2024-08-03"]),
        (["12/31/9999", "0000-00-00", "1/1/1600"], ["9999-12-31", None, "1600-01-01"]),
        (["2024-01-05T10:00:00Z", "2024-07-05 10:00+02:00"], ["2024-01-05 10:00+00:00", "2024-07-05 08:00+00:00"]),
        (["2024-01-05 23:00:00-0530"], ["2024-01-05 23:00-05:30"]),
        (["20240105T101500", "Mon Feb  5 10:00:00 2024"], ["2024-01-05 10:15", "2024-02-05 10:00"]),
        (["2024-01-05 23:00:00 CET"], ["2024-01-05 23:00"]),
    ],
)
def test_other_dates(save, cells, expected):
    found = listed(read_table(save(column(*cells)))["x"])
    assert [own and own.isoformat() for own in found] == [own and pd.Timestamp(own).isoformat() for own in expected]


@pytest.mark.parametrize(
    ("cells", "hours"),
    [
        (["8:15", "9:30 PM", "12:00 AM", "36:00:00", "-0:30:00"], [8.25, 21.5, 0, 36, -0.5]),
        (["0 days 01:30:00", "-1 days +23:00:00", "1 day, 2:00:00", "3 days"], [1.5, -1, 26, 72]),
        (["1.5 hours", "30 mins", "2 weeks", "1h 30m", "86400s (~1 days)"], [1.5, 0.5, 336, 1.5, 24]),
        (["P1DT2H", "PT30M", "P1W"], [26, 0.5, 168]),
    ],
)
def test_durations(save, cells, hours):
    assert list(read_table(save(column(*cells)))["x"] / pd.Timedelta(hours=1)) == hours


@pytest.mark.parametrize(
    "cells",
    [
        ["1.2.10", "1.2.11"],
        ["20-45-77", "40-47-84"],
        ["2011-12", "2012-13"],
        ["20s", "30s"],
        ["P1", "P2"],
        ["1:10", "1:20"],
        ["May", "June"],
    ],
)
def test_labels_that_are_no_times(save, cells):
    assert list(read_table(save(column(*cells)))["x"]) == cells


def test_an_open_order_of_day_and_month_is_an_error_that_the_option_settles(save):
    path, message = save(column("1/1/2024", "1/2/2024")), "'1/2/2024' in line 3.*dmy for 2024-02-01.*mdy for 2024-01-02"
    with pytest.warns(UserWarning, match=message):
        frame = read_table(path)
    for attempt in (lambda f: design_of(f, path), lambda f: build_design(f, frame, columns={})):
        with pytest.raises(InputError, match=message):
            attempt("y ~ I(x >= '2024-01-15')")
        assert attempt("y ~ (1|x)").levels["x"] == ["1/1/2024", "1/2/2024"]
    assert [read_table(path, date_order=order)["x"].iloc[1].month for order in ("dmy", "mdy")] == [2, 1]
    frame["x"] = pd.to_datetime(frame["x"], dayfirst=True)
    assert list(build_design("y ~ I(x >= '2024-01-15')", frame, columns={}).X[:, 1]) == [0, 1]


def test_another_column_can_show_the_order(save):
    assert read_table(save("x,end\n1/2/2024,25/2/2024\n"), columns=["x"])["x"].iloc[0] == pd.Timestamp("2024-02-01")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2024-01-05", "2024-02-30", "2024-03-01"], "'2024-02-30' in line 3, which is not a date"),
        (["2024-01-05", "pending", "2024-03-01"], "'pending' in line 3, which is not a date"),
        (["25/1/2024", "1/26/2024", "27/1/2024"], "'1/26/2024' in line 3, which is not a date with the day first"),
        (["2024-01-05 10:00Z", "2024-01-05 11:00"], "line 3, whose time zone"),
    ],
)
def test_a_stray_cell_among_dates_is_named(save, cells, message):
    with pytest.raises(InputError, match=message):
        design_of("y ~ I(x > '2024-01-01')", save(column(*cells)))


def test_a_guessed_century_is_announced(save):
    with pytest.warns(UserWarning, match="'05JAN55'.*1930 to 2029"):
        assert list(design_of("y ~ I(x > '2000-01-01')", save(column("05JAN55", "05JAN24"))).X[:, 1]) == [0, 1]


def test_dates_compare_as_dates_in_each_format(save, tmp_path):
    days = [
        datetime.date(2023, 9, 15),
        datetime.date(2023, 12, 1),
        datetime.date(2024, 1, 5),
        datetime.date(2024, 10, 2),
    ]
    frame = pd.DataFrame({"y": [0, 1, 0, 1], "x": days})
    as_text = frame.assign(x=[f"{day.month}/{day.day}/{day.year}" for day in days])
    sheet = workbook([["y", "x"], *frame.to_numpy().tolist()])
    for content in (sheet, as_text.to_csv(), as_text.to_parquet(), frame.to_parquet()):
        assert list(design_of("y ~ I(x <= '2024-01-05')", save(content)).X[:, 1]) == [1, 1, 1, 0]
        assert read_table(save(content))["x"].dtype.kind == "M"


def test_as_labels_they_keep_the_names_that_the_file_gives(save):
    path = save("y,day,slot\n0,2024-01-05,8:15\n1,2024-01-06,9:00\n")
    for design in (design_of(f := "y ~ C(day) + C(slot)", path), build_design(f, read_table(path), columns={})):
        assert design.names[1:] == ("C(day)[2024-01-06]", "C(slot)[9:00]")


def test_a_parquet_time_of_day_and_an_id_that_is_a_date(save):
    frame = pd.DataFrame({"y": [0, 1], "x": [datetime.time(1, 30), None], "day": datetime.date(2024, 1, 5)})
    path = save(frame.to_parquet())
    assert listed(read_table(path)["x"]) == [pd.Timedelta(minutes=90), None]
    assert str(read_new_table(path, design_of("y ~ 1", path).recipe, {}, [], ["day"])[1]["day"][0]) == "2024-01-05"


def test_a_few_whole_durations_are_arms_unless_the_formula_says_otherwise(save):
    path = save(column("7 days", "14 days"))
    with pytest.warns(UserWarning, match=r"write days\(x\)"):
        assert design_of("y ~ x", path).names[1:] == ("x[7 days]",)
    assert list(design_of("y ~ days(x)", path).X[:, 1]) == [7, 14]
    assert list(design_of("y ~ 1", path, exposure="x").columns["exposure"]) == [7, 14]


def test_a_model_that_was_fitted_to_dates_as_text_finds_them_again(save):
    recipe = build_design("y ~ (1|x)", {"y": [0, 1], "x": ["1/25/2024", "1/5/2024"]}, columns={}).recipe
    new = NewTable(recipe, read_table(save(column("1/5/2024", "1/25/2024"))), {}, ["groups"], False)
    assert list(new.block(slice(None)).groups[0].index) == [1, 0]


def test_a_date_quoted_as_the_file_writes_it_is_that_label(save):
    path = save(column("1/13/2024", "1/2/2024", "1/2/2024"))
    assert list(design_of("y ~ I(x == '1/2/2024')", path).X[:, 1]) == [0, 1, 1]
    assert list(design_of("x['1/13/2024'] ~ 1", path).y) == [1, 0, 0]
    assert design_of("y ~ T(x, '1/2/2024')", path).names[1].endswith("[1/13/2024]")


@pytest.mark.parametrize(
    ("cells", "cure"), [(["20240105", "20240205"], "as.Date(x, '%Y%m%d')"), (["45296", "45327"], "as.Date(x - 25569)")]
)
def test_the_advice_for_dates_that_are_numbers_works(save, cells, cure):
    path = save(column(*cells))
    with pytest.raises(InputError) as error:
        design_of("y ~ I(x > '2024-02-01')", path)
    assert cure in str(error.value)
    assert list(design_of(f"y ~ I({cure} == '2024-02-05')", path).X[:, 1]) == [0, 1]
