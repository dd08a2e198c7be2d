"""The type that a column had in the training data, and new columns brought to that type."""

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from cdajax.errors import InputError, suggest
from cdajax.files.cells import MISSING_WORDS
from cdajax.formulas.recipe import ColumnType
from cdajax.tables.frames import Places
from cdajax.tables.levels import LevelFinder, as_number, plain
from cdajax.tables.times import BadCell, as_durations, as_moments, as_periods, looks_like_a_date, time_kind, wall_clock

_ANSWERS = {"yes": True, "no": False, "true": True, "false": False}
_PADDED = r"0[0-9]+|-?[0-9]+\.[0-9]*0"
_TIMES = ("time", "period", "duration", "clock")
_KINDS: dict[str, Any] = {
    "string": "text",
    "boolean": "boolean",
    **dict.fromkeys(("integer", "floating", "mixed-integer-float"), "number"),
}


def _kind(series: pd.Series) -> Any:
    values = series.cat.categories if isinstance(series.dtype, pd.CategoricalDtype) else series
    return time_kind(series) or _KINDS.get(infer_dtype(values), "other")


def _zone(moment: Any) -> str:
    """Return a time zone's name, or else its offset, as in +01:00. A date, or a time without a zone, gives ""."""
    zone = getattr(moment, "tzinfo", None)
    if zone is None:
        return ""
    # zoneinfo, pytz and dateutil each keep the name elsewhere
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or getattr(zone, "_filename", "")
    return name.rpartition("zoneinfo/")[2] if name and name != "/etc/localtime" else moment.isoformat()[-6:]


def learn_type(series: pd.Series, *, in_expression: bool = False) -> ColumnType:
    """Describe a column with no missing values."""
    learnt = ColumnType(_kind(series))
    if learnt.kind == "text":
        texts = pd.Series(series.unique()).astype("string")
        answers, is_code = texts[texts.str.lower().isin(list(_ANSWERS))], texts.str.fullmatch("[0-9]+")
        padded = texts[texts.str.fullmatch(_PADDED)]
        closed = len(answers) == len(texts) or bool(is_code.all())
        learnt = ColumnType("text", tuple(answers), padded.iloc[0] if len(padded) else None, closed)
        if looks_like_a_date(texts[0]) and not re.search(r"\d:\d.*[-+Z]", texts[0]):
            learnt = learnt._replace(unit="")
    elif learnt.kind == "period":
        learnt = learnt._replace(unit=series.iloc[0].freqstr)
    elif learnt.kind == "time":
        learnt = learnt._replace(unit=_zone(as_moments(series).iloc[0]) if _zone(series.iloc[0]) else "")
    if in_expression and isinstance(series.dtype, pd.CategoricalDtype):
        return learnt._replace(categories=series.cat.categories.tolist(), ordered=bool(series.cat.ordered))
    return learnt


def _convert(series: pd.Series, function: Callable[[Any], Any]) -> pd.Series:
    """Apply `function` to each distinct value. It may return None for a missing one."""
    codes, values = pd.factorize(series)
    converted = pd.Series(pd.array([*map(function, values.tolist()), None])[codes], name=series.name)
    return converted.astype(np.float64) if converted.dtype.kind == "f" else converted


def _to_text(series: pd.Series, learnt: ColumnType, name: str) -> pd.Series:
    if learnt.padded is not None and _kind(series) == "number":
        raise InputError(
            f"{name!r} holds numbers, but in the training data it held text such as {learnt.padded!r}, whose zeros "
            f"a number loses. Read it as text, as with dtype={{{name!r}: str}} in pandas."
        )
    if _kind(series) == "text" and not (learnt.answers or learnt.closed):
        return series
    spellings = {answer.lower(): answer for answer in learnt.answers}
    meanings = {_ANSWERS[word]: answer for word, answer in spellings.items()}

    def text(value: Any) -> str | None:
        if isinstance(value, datetime.date):
            moment = pd.Timestamp(value).tz_localize(None) if learnt.unit == "" else value
            return str(plain(moment)).removesuffix(" 00:00:00")
        label = str(plain(value))
        if label in learnt.answers:
            return label
        word = label.lower()
        if learnt.closed and word in _ANSWERS:
            return spellings.get(word, meanings.get(_ANSWERS[word], label))
        return None if learnt.closed and word in MISSING_WORDS else spellings.get(word, label)

    return _convert(series, text)


def _to_boolean(series: pd.Series, name: str, places: Places) -> pd.Series:
    def boolean(value: Any) -> bool | None:
        word = str(plain(value)).strip().lower()
        if word not in _ANSWERS and word not in ("0", "1", *MISSING_WORDS):
            place = places((series == value).fillna(False).to_numpy(bool).argmax())
            raise InputError(f"{name!r} has {value!r} in {place}, but it must be true or false, as it was in training.")
        return None if word in MISSING_WORDS else _ANSWERS.get(word, word == "1")

    return _convert(series, boolean)


def _to_number(series: pd.Series) -> pd.Series:
    """Leave a column with a stray word as text: it may name a new group, and otherwise its reader names the cell."""
    texts = _convert(series, lambda text: None if text.strip().lower() in MISSING_WORDS else text)
    return texts if any(as_number(text) is None for text in texts.dropna().unique()) else _convert(texts, as_number)


def _to_time(series: pd.Series, zone: str | None) -> pd.Series:
    """A time without a zone is what the clock showed in the zone of the other data."""
    moments = as_moments(series)
    if not zone:
        return moments if zone is None else wall_clock(moments)
    if moments.dt.tz is not None:
        return moments.dt.tz_convert(zone)
    placed = moments.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if (bad := (placed.isna() & moments.notna()).to_numpy()).any():
        reason = f"falls in a change of the clocks in {zone}, and needs a time zone"
        raise BadCell(str(moments[bad.argmax()]), int(bad.argmax()), reason)
    return placed


def _to_clock(series: pd.Series) -> pd.Series:
    return (as_moments(series) if time_kind(series) == "time" else as_durations(series) + pd.Timestamp(0)).dt.time


def _to_times(series: pd.Series, learnt: ColumnType, name: str, places: Places) -> pd.Series:
    if _kind(series) == "text":
        series = series.mask(series.str.lower().isin([*MISSING_WORDS, "nat"]))
    try:
        if learnt.kind == "time":
            return _to_time(series, learnt.unit)
        if learnt.kind == "period":
            return as_periods(series, str(learnt.unit))
        return as_durations(series) if learnt.kind == "duration" else _to_clock(series)
    except BadCell as error:
        held = {"time": "dates", "clock": "times of day"}.get(learnt.kind, f"{learnt.kind}s")
        raise InputError(
            f"{name!r} has {error.value!r} in {places(error.row)}, but it held {held} in training, and this "
            f"{error.reason}. Correct the cell, or convert the column."
        ) from None


def _to_categories(series: pd.Series, learnt: ColumnType, name: str, places: Places) -> pd.Series:
    levels = list(learnt.categories or [])
    if time_kind(series):  # a saved fit holds them as text
        levels = _to_times(pd.Series(levels), learnt, name, places).tolist() if learnt.kind in _TIMES else levels
    finder, found = LevelFinder([levels]), []
    codes, values = pd.factorize(series)
    for code, value in enumerate(values.tolist()):
        if (place := finder.place_of(value)) is None:
            if learnt.ordered:
                raise InputError(
                    f"{name!r} has {value!r} in {places((codes == code).argmax())}, which has no place in the order of "
                    f"its levels in the training data. {suggest(value, levels)}"
                )
            place = len(levels)
            levels.append(value)
        found.append(place)
    categories = pd.Index(levels, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(np.array([*found, -1])[codes], categories, learnt.ordered))


def _plain_column(series: pd.Series) -> pd.Series:
    if _kind(series) in ("text", "number", "boolean"):
        return _convert(series, lambda value: value)
    return series.astype(object)


def conform(series: pd.Series, learnt: ColumnType, name: str, places: Places) -> pd.Series:
    """Return a column of new data in the type that it had in the training data."""
    if series.isna().all():
        return series
    if isinstance(series.dtype, pd.CategoricalDtype):  # only the training data's order counts
        series = _plain_column(series)
    kind = _kind(series)
    if learnt.kind == "text":
        series = _to_text(series, learnt, name)
    elif learnt.kind == "boolean" and kind != "boolean":
        series = _to_boolean(series, name, places)
    elif learnt.kind == "number" and kind == "text":
        series = _to_number(series)
    elif learnt.kind == "number" and kind in ("time", "duration", "clock"):
        row = int(series.notna().argmax())
        raise InputError(
            f"{name!r} has {str(series.iloc[row])!r} in {places(row)}, but it held numbers in training, whose unit the "
            "model cannot know. Give numbers in that unit."
        )
    elif learnt.kind in _TIMES:
        series = _to_times(series, learnt, name, places)
    return series if learnt.categories is None else _to_categories(series, learnt, name, places)
