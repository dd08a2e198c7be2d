"""Times as whole numbers of equal steps."""

import numbers
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from cdajax.errors import InputError, suggest
from cdajax.formulas.fields.base import Column
from cdajax.tables.levels import LevelFinder
from cdajax.tables.values import as_categories, as_numbers, is_numeric

_TOLERANCE = 0.02  # of a step, so that twelfths of a year may be written with three decimals
_MOST_SUBDIVISIONS = 12
_DAY = 86400
_FIRST = pd.Timestamp("1970-01-01").as_unit("s")

Kind = Literal["number", "duration", "moment", "month", "level"]


def _plain(times: Column) -> pd.Series:
    """Return numbers, durations, dates or ordered levels."""
    values = times.values
    if isinstance(values.dtype, pd.CategoricalDtype):
        if values.cat.ordered and infer_dtype(values.cat.categories) in ("string", "interval", "mixed"):
            return values
        values = pd.Series(values.cat.categories.take(values.cat.codes))
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.start_time
    if is_numeric(values) or values.dtype.kind in "mM":
        return values
    dates = pd.to_datetime(values.astype(str), format="ISO8601", errors="coerce", utc=True).dt.tz_localize(None)
    if dates.isna().any():
        raise InputError(
            f"{times.cell(dates.isna().to_numpy())}, and such times cannot be put in order. Give numbers or dates, or "
            "an ordered categorical that lists the times from first to last."
        )
    return dates


def _common_step(values: np.ndarray) -> float | None:
    """Return the longest step of a grid that holds all the sorted `values`, if there is one."""
    distances, gaps = values - values[0], np.diff(values)
    if (distances == np.round(distances)).all() and distances[-1] < 2**53:
        return float(np.gcd.reduce(gaps.astype(np.int64)))
    for parts in range(1, _MOST_SUBDIVISIONS + 1):
        step = gaps[gaps < gaps.min() * (1 + 0.5 / parts)].mean() / parts
        step = distances[-1] / np.round(gaps / step).sum()
        if np.abs(distances / step - np.round(distances / step)).max() < _TOLERANCE:
            return float(step)
    return None


def _common_day(dates: pd.DatetimeIndex) -> int | None:
    """Return the day of the month on which all `dates` fall, if there is one. A shorter month has its last."""
    day = 31 if dates.is_month_end.all() else int(dates.day.max())
    return day if (dates.day == np.minimum(day, dates.days_in_month)).all() else None


class Clock(NamedTuple):
    """Step j is at `origin` + j·`step`, in the numbers that stand for times of this `kind`.

    Durations and moments are in seconds. Moments are told by the wall clock in their `zone`, or else in UTC if
    `is_universal`. Months are counted from the year 0, and fall on a `day`, where 31 is the last. `levels` are the
    times of an ordered categorical.
    """

    kind: Kind
    origin: float = 0.0
    step: float = 1.0
    zone: str | None = None
    is_universal: bool = False
    day: int = 1
    levels: list | None = None

    @classmethod
    def of(cls, name: str, times: Column, step: Any) -> "Clock":
        values = _plain(times)
        if isinstance(values.dtype, pd.CategoricalDtype):
            clock = cls("level", levels=values.cat.categories.tolist())
        elif values.dtype.kind == "M":
            dates = pd.DatetimeIndex(values.unique())
            is_daily, zone, day = len(set(dates.time)) == 1, dates.tz and str(dates.tz), _common_day(dates)
            is_monthly = is_daily and day is not None and step is None
            clock = cls("month" if is_monthly else "moment", zone=zone, is_universal=not is_daily, day=day or 1)
        else:
            clock = cls("duration" if values.dtype.kind == "m" else "number")
        distinct = np.unique(clock._numbers(times))
        if len(distinct) < 3:
            raise InputError(
                f"{name} needs at least 3 distinct times, and {times.name!r} has {len(distinct)}. Write it as a "
                f"factor, C({times.name})."
            )
        if step is None:
            step = 1.0 if clock.kind == "level" else _common_step(distinct)
        elif isinstance(step, numbers.Real) and 0 < float(step) < np.inf:
            step = float(step) * (_DAY if clock.kind in ("duration", "moment") else 1)
        else:
            raise InputError(f"In {name}, `step` is {step!r}, but it must be a positive number: for dates, of days.")
        if step is None:
            raise InputError(
                f"{name} needs times that are whole steps apart, and those of {times.name!r} are not. Round them to a "
                f"step such as a day or a year, or fit a curve with s({times.name})."
            )
        return clock._replace(origin=float(distinct[0]), step=step)

    def _numbers(self, times: Column) -> np.ndarray:
        if self.kind == "level":
            codes, _, unseen = LevelFinder([self.levels or []]).find([as_categories(times.values)])
            if unseen:
                raise InputError(
                    f"{times.cell(codes >= len(self.levels or []))}, which has no place in the order of the times. "
                    f"{suggest(unseen[0][0], self.levels or [])}"
                )
            return codes.astype(float)
        values = times.values if self.kind == "number" and times.values.dtype.kind != "O" else _plain(times)
        if values.dtype.kind not in {"number": "biuf", "duration": "m"}.get(self.kind, "M"):
            what = {"number": "numbers", "duration": "durations"}.get(self.kind, "dates")
            raise InputError(f"{times.cell(np.ones(1))}, but it held {what} in training. Give {what}.")
        if self.kind == "number":
            return as_numbers(values, times.name, times.places)
        if self.kind == "duration":
            return values.dt.total_seconds().to_numpy()
        if values.dt.tz is None and self.zone and self.is_universal:
            values = values.dt.tz_localize(self.zone, ambiguous=np.ones(len(values), bool), nonexistent="shift_forward")
        if values.dt.tz is not None:
            values = values.dt.tz_convert("UTC" if self.is_universal else self.zone or values.dt.tz).dt.tz_localize(
                None
            )
        if self.kind == "month":
            return (12 * values.dt.year + values.dt.month - 1).to_numpy(float)
        return (values - _FIRST).dt.total_seconds().to_numpy()

    def steps(self, name: str, times: Column) -> np.ndarray:
        """Return each row's step."""
        steps = (self._numbers(times) - self.origin) / self.step
        if (is_between := ~(np.abs(steps - np.round(steps)) < _TOLERANCE)).any():
            first, second = self.times(np.arange(2))
            raise InputError(
                f"{times.cell(is_between)}, which falls between the steps of {name}: {first}, {second}, and so on. "
                "Round it to one of them, or fit with a shorter `step`."
            )
        return np.round(steps).clip(-(2**62), 2**62).astype(np.int64)

    def times(self, steps: np.ndarray) -> list:
        values = self.origin + self.step * steps
        if self.kind == "level":
            return [(self.levels or [])[int(value)] for value in values]
        if self.kind == "number":
            return [int(value) if value == int(value) else float(f"{value:.12g}") for value in values]
        if self.kind == "month":
            firsts = (pd.Timestamp(int(value) // 12, int(value) % 12 + 1, 1) for value in values)
            return [first.replace(day=min(self.day, first.days_in_month)) for first in firsts]
        lengths = pd.TimedeltaIndex(np.round(values * 1e6).astype("timedelta64[us]"))
        return (lengths if self.kind == "duration" else _FIRST + lengths).tolist()
