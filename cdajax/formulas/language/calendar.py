"""A formula's functions of dates and durations, named as in R and its lubridate package."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from cdajax.errors import suggest
from cdajax.formulas.language.operators import (
    add_times,
    as_column,
    days_of,
    is_date,
    is_number,
    read_time,
    shaped_like,
)
from cdajax.tables.levels import plain
from cdajax.tables.times import DAYS_IN, BadCell, from_days, time_kind, wall_clock


def _dates(x: Any) -> pd.Series:
    if is_number(x) or time_kind(x) == "duration":
        raise ValueError("it takes dates. For a duration write days(x) or years(x), and for a number as.Date(x)")
    if not is_date(x) and (time_kind(x) == "clock"):
        return pd.Timestamp("1970-01-01") + read_time(x, as_date=False)
    return wall_clock(read_time(x, as_date=True))


def _part(take: Callable[[Any], pd.Series]) -> Callable[[Any], Any]:
    def part(x: Any) -> Any:
        return shaped_like([x], take(_dates(x).dt))

    return part


def in_units(x: Any, units: str) -> Any:
    """Return a duration as a number of `units`."""
    if units not in DAYS_IN:
        raise ValueError(f"there is no unit {units!r}. {suggest(units, DAYS_IN)}")
    if is_date(x):
        return days_of(x) / DAYS_IN[units]
    return shaped_like([x], read_time(x, as_date=False) / from_days(DAYS_IN[units])[()])


def _length(units: str, x: Any) -> Any:
    """Measure a duration, as in years(end - start), or make one, as in years(5)."""
    if isinstance(x, int | float):
        return pd.Timedelta(from_days(x * DAYS_IN[units])[()])
    if is_number(x):
        raise ValueError(f"it takes a duration, as in {units}(end - start), and this is a number already")
    if is_date(x) and units == "months":
        return shaped_like([x], _dates(x).dt.month_name())
    if is_date(x) and units != "days":
        raise ValueError(
            f"it takes a duration. Count from a date, as in {units}(x - '2020-01-01'), or take a part of the date, as "
            "in year(x)"
        )
    return in_units(x, units)


def _difftime(time1: Any, time2: Any, units: str = "days") -> Any:
    if not (is_date(time1) and is_date(time2)):
        raise ValueError("it takes two dates")
    span = add_times("MINUS", time1, time2)
    return span if units == "days" else in_units(span, units)


def _as_moment(x: Any, format: str | None = None, origin: str = "1970-01-01") -> Any:
    column = as_column(x)
    if format is not None and not time_kind(x):
        codes, values = pd.factorize(column)
        texts = pd.Series([str(plain(value)) for value in values.tolist()])
        moments = pd.to_datetime(texts, format=format, errors="coerce")
        if (is_bad := moments.isna().to_numpy()[codes]).any():
            row = int(is_bad.argmax())
            raise BadCell(texts[codes[row]], row, f"does not have the form {format!r}. Correct the cell or the form")
        return shaped_like([x], pd.Series(moments.array.take(codes, allow_fill=True)))
    return (
        add_times("PLUS", read_time(origin, as_date=True).iloc[0], x) if is_number(x) else shaped_like([x], _dates(x))
    )


def _as_date(x: Any, format: str | None = None, origin: str = "1970-01-01") -> Any:
    return shaped_like([x], _dates(_as_moment(x, format, origin)).dt.normalize())


def _format(x: Any, format: str = "%Y-%m-%d") -> Any:
    codes, moments = pd.factorize(_dates(x))
    return shaped_like([x], pd.Series(moments.strftime(format).array.take(codes, allow_fill=True)))


CALENDAR: dict[str, Callable] = {
    **{units: partial(_length, units) for units in ("hours", "days", "weeks", "months", "years")},
    "year": _part(lambda parts: parts.year),
    "quarter": _part(lambda parts: parts.quarter),
    "month": _part(lambda parts: parts.month),
    "day": _part(lambda parts: parts.day),
    "yday": _part(lambda parts: parts.dayofyear),
    "wday": _part(lambda parts: (parts.dayofweek + 1) % 7 + 1),
    "hour": _part(lambda parts: parts.hour),
    "weekdays": _part(lambda parts: parts.day_name()),
    "difftime": _difftime,
    "as.Date": _as_date,
    "as.POSIXct": _as_moment,
    "format": _format,
}
