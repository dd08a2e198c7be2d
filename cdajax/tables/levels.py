"""Finding the labels of new data among the levels of the training data."""

import datetime
import decimal
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cdajax.tables.times import read_moment

Level = bool | int | float | str

_INTERVAL = re.compile(r"([\[(])\s*([^,\s]+)\s*,\s*([^,\s]+)\s*([\])])")


def plain(level: Any) -> Level:
    """Return a level in a form that can be stored, and that is the same for labels that mean the same."""
    if isinstance(level, datetime.date | np.datetime64):
        moment = pd.Timestamp(level)
        return str(moment if moment.tz is None else moment.tz_convert("UTC"))
    if isinstance(level, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(level))
    if isinstance(level, decimal.Decimal):
        return int(level) if level.is_finite() and level == int(level) else float(level)
    level = level.item() if isinstance(level, np.generic) else level
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level if isinstance(level, Level) else str(level)


def as_number(text: str) -> int | float | None:
    """Return the number that `text` spells, with every digit of a long id, or None."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return None


def combine(factors: Sequence[pd.Categorical]) -> tuple[np.ndarray, list[list]]:
    """Return each row's code for its combination of levels, and each factor's level in the combinations that occur."""
    if len(factors) == 1:
        return factors[0].codes.copy(), [factors[0].categories.tolist()]
    codes = np.zeros(len(factors[0]), dtype=np.int64)
    for factor in factors:
        combined = codes * len(factor.categories) + factor.codes
        _, first, codes = np.unique(combined, return_index=True, return_inverse=True)
    return codes, [factor[first].tolist() for factor in factors]


class LevelFinder:
    """Looks up the levels of one factor, or of several that are crossed, as `combine` lists them.

    A label that is no level exactly may still be one in another type's spelling, if only one level has that spelling.
    """

    def __init__(self, levels: Sequence[Sequence[Any]]) -> None:
        columns = [list(map(plain, column)) for column in levels]
        self._codes: dict[tuple[Level, ...], int] = {}
        for code, level in enumerate(zip(*columns, strict=True)):
            self._codes.setdefault(level, code)
        self._numeric = [not any(isinstance(level, str) for level in column) for column in columns]
        self._count = len(columns[0])

    @cached_property
    def _by_spelling(self) -> dict[tuple[str, ...], int | None]:
        codes: dict[tuple[str, ...], int | None] = {}
        for level, code in self._codes.items():
            spelling = tuple(map(_spelling, level))
            codes[spelling] = None if spelling in codes else code
        return codes

    def _code(self, key: tuple[Level, ...]) -> int | None:
        return self._codes[key] if key in self._codes else self._by_spelling.get(tuple(map(_spelling, key)))

    def place_of(self, label: Any) -> int | None:
        """Return the place of one label among the levels of one factor, or None."""
        return self._code((_key(label, self._numeric[0]),))

    def find(self, factors: Sequence[pd.Categorical]) -> tuple[np.ndarray, int, list]:
        """Match labels whose categories all occur. Return the codes, their number, and the levels that are not known.

        Those get the codes that follow the known ones.
        """
        codes, columns = combine(factors)
        keys = [[_key(label, numeric) for label in own] for own, numeric in zip(columns, self._numeric, strict=True)]
        unseen: dict[tuple[Level, ...], int] = {}
        found = [
            unseen.setdefault(key, self._count + len(unseen)) if (code := self._code(key)) is None else code
            for key in zip(*keys, strict=True)
        ]
        return np.array(found, dtype=np.intp)[codes], self._count + len(unseen), list(unseen)


def _key(label: Any, among_numbers: bool) -> Level:
    """One new id such as "A7" makes a column of numbers text, and the others in it must still be found."""
    number = as_number(label) if among_numbers and isinstance(label, str) else None
    return plain(label if number is None or number != number else number)


def _spelling(level: Level) -> str:
    """Return text that is the same for a label in any type. Codes such as 1.1 and 1.10, or 7 and 007, stay apart."""
    if isinstance(level, float):
        with np.errstate(over="ignore"):
            is_single = float(np.float32(level)) == level
        return f"{float(str(np.float32(level))) if is_single else level:.15g}"
    text = " ".join(unicodedata.normalize("NFC", str(level)).split())
    if text in ("TRUE", "FALSE", "true", "false"):
        return text.title()
    if text.startswith("b'") and text.endswith("'"):  # how bytes are stored
        return text[2:-1].strip()
    if interval := _INTERVAL.fullmatch(text):
        with suppress(ValueError):
            return f"{interval[1]}{float(interval[2])},{float(interval[3])}{interval[4]}"
    if len(text) > 7 and not text.isdigit():
        with suppress(ValueError, OverflowError):
            return str(plain(read_moment(text)))
    return text
