"""The type that a column had in the training data, and new columns brought to that type."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from cdajax.errors import InputError, suggest
from cdajax.files.cells import MISSING_WORDS
from cdajax.formulas.recipe import ColumnType
from cdajax.tables.frames import Places
from cdajax.tables.levels import as_number, plain

_ANSWERS = {"yes": True, "no": False, "true": True, "false": False}
_PADDED = r"0[0-9]+|-?[0-9]+\.[0-9]*0"
_KINDS: dict[str, Any] = {
    "string": "text",
    "boolean": "boolean",
    **dict.fromkeys(("integer", "floating", "mixed-integer-float"), "number"),
    **dict.fromkeys(("date", "datetime", "datetime64"), "time"),
}


def _kind(series: pd.Series) -> Any:
    values = series.cat.categories if isinstance(series.dtype, pd.CategoricalDtype) else series
    return _KINDS.get(infer_dtype(values), "other")


def learn_type(series: pd.Series, *, in_expression: bool = False) -> ColumnType:
    """Describe a column with no missing values."""
    learnt = ColumnType(_kind(series))
    if learnt.kind == "text":
        texts = pd.Series(series.unique()).astype("string")
        answers, is_code = texts[texts.str.lower().isin(list(_ANSWERS))], texts.str.fullmatch("[0-9]+")
        padded = texts[texts.str.fullmatch(_PADDED)]
        closed = len(answers) == len(texts) or bool(is_code.all())
        learnt = ColumnType("text", tuple(answers), padded.iloc[0] if len(padded) else None, closed)
    if in_expression and isinstance(series.dtype, pd.CategoricalDtype):
        return learnt._replace(categories=series.cat.categories.tolist(), ordered=bool(series.cat.ordered))
    return learnt


def _convert(series: pd.Series, function: Callable[[Any], Any]) -> pd.Series:
    """Apply `function` to each distinct value. It may return None for a missing one."""
    codes, values = pd.factorize(series)
    converted = pd.Series(pd.array([*map(function, values.tolist()), None])[codes])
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


def _to_time(series: pd.Series, name: str, places: Places) -> pd.Series:
    try:
        times = pd.to_datetime(series.astype("string"), format="ISO8601", errors="coerce")
    except ValueError:  # offsets that differ, as they do across a change of the clocks
        times = pd.to_datetime(series.astype("string"), format="ISO8601", errors="coerce", utc=True)
    if (bad := (times.isna() & series.notna()).to_numpy()).any():
        raise InputError(
            f"{name!r} has {str(series.iloc[bad.argmax()])!r} in {places(bad.argmax())}, but it held dates in "
            "training. Write them as 2024-12-31."
        )
    return times


def _to_categories(series: pd.Series, learnt: ColumnType, name: str, places: Places) -> pd.Series:
    levels = list(learnt.categories or [])
    known = {plain(level): code for code, level in enumerate(levels)}
    codes, values = pd.factorize(series)
    for code, value in enumerate(values.tolist()):
        if plain(value) not in known:
            if learnt.ordered:
                raise InputError(
                    f"{name!r} has {value!r} in {places((codes == code).argmax())}, which has no place in the order of "
                    f"its levels in the training data. {suggest(value, levels)}"
                )
            known[plain(value)] = len(levels)
            levels.append(value)
    found = np.array([*(known[plain(value)] for value in values.tolist()), -1])
    return pd.Series(pd.Categorical.from_codes(found[codes], levels, learnt.ordered))


def conform(series: pd.Series, learnt: ColumnType, name: str, places: Places) -> pd.Series:
    """Return a column of new data in the type that it had in the training data."""
    if series.isna().all():
        return series
    if isinstance(series.dtype, pd.CategoricalDtype):  # only the training data's order counts
        series = _convert(series, lambda value: value)
    kind = _kind(series)
    if learnt.kind == "text":
        series = _to_text(series, learnt, name)
    elif learnt.kind == "boolean" and kind != "boolean":
        series = _to_boolean(series, name, places)
    elif learnt.kind == "number" and kind == "text":
        series = _to_number(series)
    elif learnt.kind == "time" and kind != "time":
        series = _to_time(series, name, places)
    return series if learnt.categories is None else _to_categories(series, learnt, name, places)
