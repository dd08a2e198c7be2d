"""What R's operators do to columns and constants: numbers, text, categories, dates and durations."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from cdajax.errors import suggest
from cdajax.tables.frames import as_series
from cdajax.tables.levels import LevelFinder
from cdajax.tables.times import (
    BadCell,
    as_durations,
    as_moments,
    as_periods,
    from_days,
    in_days,
    looks_like_a_clock,
    looks_like_a_date,
    time_kind,
    wall_clock,
)
from cdajax.tables.values import as_categories, is_numeric

COMPARISONS = {
    "EQUAL_EQUAL": operator.eq,
    "BANG_EQUAL": operator.ne,
    "LESS": operator.lt,
    "LESS_EQUAL": operator.le,
    "GREATER": operator.gt,
    "GREATER_EQUAL": operator.ge,
}
ARITHMETIC = {
    "PLUS": operator.add,
    "MINUS": operator.sub,
    "STAR": operator.mul,
    "SLASH": operator.truediv,
    "STAR_STAR": operator.pow,
    "MODULO": operator.mod,
    "SLASH_SLASH": operator.floordiv,
}
LOGIC = {"AMPERSAND": np.logical_and, "PIPE": np.logical_or}


def is_number(value: Any) -> bool:
    if isinstance(value, pd.Series | np.ndarray | np.generic):
        return value.dtype.kind in "biuf"
    return isinstance(value, int | float)


def _first(value: Any) -> Any:
    return value.iloc[0] if isinstance(value, pd.Series) else value


def kind_of_time(value: Any) -> str | None:
    """Do `time_kind`, and also know dates and times that are still text."""
    text = _first(value)
    return time_kind(value) or ("time" if looks_like_a_date(text) else "clock" if looks_like_a_clock(text) else None)


def is_date(value: Any) -> bool:
    return kind_of_time(value) in ("time", "period")


def as_column(value: Any) -> pd.Series:
    """Return a column, or a constant as a column of one row."""
    return value if isinstance(value, pd.Series) else as_series(value if np.ndim(value) else [value], "A value")


def shaped_like(values: Sequence[Any], result: pd.Series) -> Any:
    """Undo `as_column` for the result of a function of constants."""
    return result if any(np.ndim(value) for value in values) else result.iloc[0]


def read_time(value: Any, *, as_date: bool) -> pd.Series:
    """Return a column or a constant as datetime64, or else as timedelta64."""
    column = as_column(value)
    try:
        times = as_moments(column) if as_date else as_durations(column)
    except BadCell as error:
        if not np.ndim(value):
            raise ValueError(str(error)) from None
        cure = f". Correct it, or give the order of the parts, as in as.Date({column.name or 'x'}, '%m/%d/%Y')"
        raise BadCell(error.value, error.row, error.reason + cure * as_date) from None
    if as_date and times.dt.tz is not None and np.ndim(value) and not time_kind(value):
        return times.dt.tz_convert("UTC")  # the offsets in text may differ from one set of rows to the next
    return times


def on_one_scale(values: Sequence[Any]) -> list[Any]:
    """Return `values`, of which one is a time, as all dates or all durations. Beside a duration, a number is days."""
    if not any(map(is_date, values)):
        columns = [as_column(from_days(own)[()]) if is_number(own) else read_time(own, as_date=False) for own in values]
        return [shaped_like([value], column) for value, column in zip(values, columns, strict=True)]
    if any(is_number(value) or time_kind(value) in ("duration", "clock") for value in values):
        raise ValueError(
            "a date is set against something else. Put a date in quotes, as in '2024-12-31', or take a part of it, as "
            "in year(x) or hour(x)"
        )
    period = next((_first(value) for value in values if time_kind(value) == "period"), None)
    if period is not None:  # a date that is written out means the period that it falls in
        values = [as_periods(as_column(own), period.freqstr).iloc[0] if isinstance(own, str) else own for own in values]
    columns = [read_time(value, as_date=True) for value in values]
    zones = [column.dt.tz for column in columns]
    columns = [wall_clock(column) if None in zones else column.dt.tz_convert(zones[0]) for column in columns]
    return [shaped_like([value], column) for value, column in zip(values, columns, strict=True)]


def add_times(kind: str, left: Any, right: Any) -> Any:
    """Add or subtract, where one side is a date or a duration."""
    if is_date(left) and is_date(right):
        if kind == "PLUS":
            raise ValueError("two dates cannot be added. For the days since 1970, write as.numeric(x)")
    elif is_date(left) or is_date(right):
        if is_date(right) and kind == "MINUS":
            raise ValueError("a date can be taken only from a date. Write year(x) for its year, or as.numeric(x)")
        date, span = (left, right) if is_date(left) else (right, left)
        return ARITHMETIC[kind](on_one_scale([date])[0], on_one_scale([span])[0])
    return ARITHMETIC[kind](*on_one_scale([left, right]))


def compares_times(kind: str, left: Any, right: Any) -> bool:
    """Text is equal to text as it is written, and is put in order as a time if it looks like one."""
    if time_kind(left) or time_kind(right):
        return True
    if any(isinstance(own, pd.Series) and getattr(own.dtype, "ordered", False) for own in (left, right)):
        return False
    if kind in ("EQUAL_EQUAL", "BANG_EQUAL"):
        return False
    return any(kind_of_time(own) and not is_number(other) for own, other in ((left, right), (right, left)))


def compare(kind: str, left: Any, right: Any, expects_every_level: bool) -> Any:
    if compares_times(kind, left, right):
        left, right = on_one_scale([left, right])
    elif isinstance(left, str) and isinstance(right, pd.Series):
        left = _as_level(left, right, kind, expects_every_level)
    elif isinstance(right, str) and isinstance(left, pd.Series):
        right = _as_level(right, left, kind, expects_every_level)
    elif kind in ("EQUAL_EQUAL", "BANG_EQUAL"):  # pandas compares two categoricals only if their levels are the same
        left, right = (
            own.astype(object) if str(getattr(own, "dtype", "")) == "category" else own for own in (left, right)
        )
    return unless_failed(COMPARISONS[kind](left, right), left, right)


def _as_level(text: str, column: pd.Series, kind: str, expects_every_level: bool) -> Any:
    """Return the value of `column` that `text` spells."""
    if is_numeric(column):
        cure = "remove the quotes"
        if looks_like_a_date(text):
            cure = "make them dates first: as.Date(x, '%Y%m%d') for 20241231, or as.Date(x - 25569) for Excel's days"
        raise ValueError(f"numbers are compared with the text {text!r}; {cure}")
    levels = (column.cat.categories if column.dtype == "category" else column.dropna().unique()).tolist()
    place = levels.index(text) if text in levels else LevelFinder([levels]).place_of(text)
    level = text if place is None else levels[place]
    if expects_every_level and kind in ("EQUAL_EQUAL", "BANG_EQUAL") and not (column == level).any():
        raise ValueError(f"no row has {text!r}. {suggest(text, column.unique())}")
    return level


def unless_failed(result: Any, *operands: Any) -> Any:
    """A comparison with NaN is False, which would hide a transform that failed."""
    failed = reduce(operator.or_, map(pd.isna, operands))
    return pd.Series(np.where(failed, np.nan, result)) if np.any(failed) else result


def match(x: Any, table: Any) -> pd.Series:
    """Return each value's place in `table`, from 1, or NaN."""
    x = pd.Series(x.labels) if hasattr(x, "labels") else as_column(x)
    items = list(table) if isinstance(table, set | frozenset | range) or np.ndim(table) else [table]
    if not items:
        raise ValueError("there are no values to look among. List them, as in c('a', 'b')")
    if time_kind(x):
        x, *items = on_one_scale([x, *items])
    labels = as_categories(x)
    codes = LevelFinder([items]).find([labels])[0]
    return pd.Series(np.where((codes < len(items)) & (labels.codes >= 0), codes + 1, np.nan))


def days_of(value: Any) -> Any:
    """Do `in_days` for a column or a constant, which may be text."""
    return shaped_like([value], in_days(read_time(value, as_date=is_date(value))))
