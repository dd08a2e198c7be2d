"""Dates, periods, times of day and durations, whatever type they come in, and the numbers that they stand for."""

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

DAY = np.timedelta64(1, "D")
DAYS_IN = {
    "secs": 1 / 86400,
    "mins": 1 / 1440,
    "hours": 1 / 24,
    "days": 1,
    "weeks": 7,
    "months": 30.4375,
    "years": 365.25,
}

_KINDS = {
    **dict.fromkeys(("date", "datetime", "datetime64"), "time"),
    **dict.fromkeys(("timedelta", "timedelta64"), "duration"),
    "time": "clock",
    "period": "period",
}
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NAMED_MONTH = rf"\d\d?[-/. ]*{_MONTH}[-/., ]*\d{{4}}|{_MONTH}\.? \d\d?,? \d{{4}}"
_CLEAR_DAY = re.compile(rf"(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|{_NAMED_MONTH})(?:[ T:]\d.*)?", re.IGNORECASE)
_UNCLEAR_DAY = re.compile(rf"\d\d?(?:[-/.]\d\d?[-/.]\d{{2,4}}|[-/. ]*{_MONTH}[-/. ]*\d\d)(?:[ T]\d.*)?", re.IGNORECASE)
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:\.\d*)?))? ?([ap]m)?", re.IGNORECASE)


class BadCell(ValueError):
    """A value that cannot be read. Whoever knows the names of the rows words the error."""

    def __init__(self, value: Any, row: int, reason: str) -> None:
        super().__init__(f"{value!r} {reason}")
        self.value, self.row, self.reason = value, row, reason


def time_kind(values: Any) -> str | None:
    """Return "time" for dates with or without a time, "period", "duration", "clock" for times of day, or None."""
    if not isinstance(values, pd.Series):
        is_time = isinstance(values, datetime.date | datetime.time | datetime.timedelta | pd.Period | np.generic)
        if not (is_time or getattr(values, "ndim", None) == 1):
            return None
        values = pd.Series([values] if is_time else values)
    if values.dtype.kind in "biuf":
        return None
    return _KINDS.get(infer_dtype(values.cat.categories if values.dtype == "category" else values))


def looks_like_a_date(text: Any) -> bool:
    return isinstance(text, str) and bool(_CLEAR_DAY.fullmatch(text) or _UNCLEAR_DAY.fullmatch(text))


def looks_like_a_clock(text: Any) -> bool:
    return isinstance(text, str) and bool(_CLOCK.fullmatch(text))


def _read_each(series: pd.Series, read: Callable[[Any], Any], reason: str) -> tuple[list, np.ndarray]:
    """Return what `read` makes of each distinct value, and each row's place among them, or -1."""
    codes, values = pd.factorize(series)
    found = []
    for code, value in enumerate(values.tolist()):
        try:
            found.append(read(value))
            if pd.isna(found[-1]):
                raise ValueError
        except (ValueError, TypeError, OverflowError):
            raise BadCell(str(value), int((codes == code).argmax()), reason) from None
    return found, codes


def _spread(values: pd.Index, codes: np.ndarray) -> pd.Series:
    return pd.Series(values.array.take(codes, allow_fill=True))


def read_moment(value: Any) -> pd.Timestamp:
    """Raise a ValueError for text in which the day and the month, or the century, could be mistaken."""
    if isinstance(value, pd.Period):
        return value.start_time
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value)
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
    if not (_CLEAR_DAY.fullmatch(text) or re.fullmatch(r"\d{4}(?:-\d\d|\d{4})?", text)):
        raise ValueError
    return pd.Timestamp(re.sub(r"(?<=[A-Za-z]\d{4}):", " ", text))  # SAS puts a colon before the time


def as_moments(series: pd.Series) -> pd.Series:
    """Return dates, the starts of periods, or text that can be read in only one way, as datetime64."""
    if series.dtype.kind == "M":
        return series
    if isinstance(series.dtype, pd.PeriodDtype):
        return series.dt.start_time
    if infer_dtype(series) == "string" and series.str.fullmatch(r"\d{4}-\d\d-\d\d(?:[ T][\d:.]+)?").all():
        moments = pd.to_datetime(series, format="ISO8601", errors="coerce")
        if moments.count() == series.count():
            return moments
    moments, codes = _read_each(series, read_moment, "is not a date written as 2024-12-31")
    if len({str(moment.tz) for moment in moments}) > 1:  # offsets differ across a change of the clocks
        if any(moment.tz is None for moment in moments):
            code = next(code for code, moment in enumerate(moments) if moment.tz is None)
            raise BadCell(str(moments[code]), int((codes == code).argmax()), "has no time zone, unlike other rows")
        moments = [moment.tz_convert("UTC") for moment in moments]
    return _spread(pd.DatetimeIndex(moments), codes)


def _read_duration(value: Any) -> pd.Timedelta:
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value)
    text = str(value).strip()
    if clock := _CLOCK.fullmatch(text):
        hours, minutes, seconds, half = clock.groups()
        hours = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
        return pd.Timedelta(hours=hours, minutes=int(minutes), seconds=float(seconds or 0))
    if counted := re.fullmatch(r"(-?[\d.]+) ?(week|month|year)s?", text):
        return pd.Timedelta(days=float(counted[1]) * DAYS_IN[f"{counted[2]}s"])
    if not re.search("[a-df-z]", text, re.IGNORECASE):  # pandas would take a bare number for nanoseconds
        raise ValueError
    return pd.Timedelta(text)


def as_durations(series: pd.Series) -> pd.Series:
    """Return durations, times since midnight, or text such as "3 days" and "12:30", as timedelta64."""
    if series.dtype.kind == "m":
        return series
    durations, codes = _read_each(series, _read_duration, "is not a duration or a time, such as '3 days' or '12:30'")
    return _spread(pd.TimedeltaIndex(durations), codes)


def as_periods(series: pd.Series, frequency: str) -> pd.Series:
    """Return the period that each value falls in."""

    def read(value: Any) -> pd.Period:
        if isinstance(value, str) and re.fullmatch(r"\d{4}-?Q\d|\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d", value):
            return pd.Period(value, frequency)
        period = read_moment(value).tz_localize(None).to_period(frequency)
        if isinstance(value, pd.Period) and value.end_time > period.end_time:
            raise ValueError
        return period

    example = pd.Period("2024-12-31", frequency)
    periods, codes = _read_each(series, read, f"is not within one period such as {example}")
    return _spread(pd.PeriodIndex(periods, freq=frequency), codes)


def wall_clock(moments: pd.Series) -> pd.Series:
    """Return the dates and times that the clocks of their own zone showed."""
    return moments if moments.dt.tz is None else moments.dt.tz_localize(None)


def in_days(series: pd.Series) -> pd.Series:
    """Return durations in days, dates in days since 1 January 1970, and times of day as a share of the day."""
    if time_kind(series) in ("duration", "clock"):
        return pd.Series(as_durations(series).to_numpy() / DAY)
    return pd.Series((wall_clock(as_moments(series)).to_numpy() - np.datetime64(0, "s")) / DAY)


def from_days(days: Any) -> Any:
    """Return numbers of days as durations, to the microsecond."""
    microseconds = np.round(np.asarray(days, float) * 86400e6)
    if (np.abs(microseconds) > 2.0**62).any():
        raise ValueError("a number of days is too large")
    return microseconds.astype("m8[us]")
