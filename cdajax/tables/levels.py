"""Finding the labels of new data among the levels of the training data."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

Level = bool | int | float | str


def plain(level: Any) -> Level:
    """Return a level in a form that can be stored, and that is the same for labels that mean the same."""
    if isinstance(level, datetime.date | np.datetime64):
        moment = pd.Timestamp(level)
        return str(moment if moment.tz is None else moment.tz_convert("UTC"))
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
    """Looks up the levels of one factor, or of several that are crossed, as `combine` lists them."""

    def __init__(self, levels: Sequence[Sequence[Any]]) -> None:
        columns = [list(map(plain, column)) for column in levels]
        self._codes = {level: code for code, level in enumerate(zip(*columns, strict=True))}
        # Text loses the spaces around it when it is read, but a categorical's levels may have kept theirs.
        for level, code in list(self._codes.items()):
            self._codes.setdefault(tuple(part.strip() if isinstance(part, str) else part for part in level), code)
        self._numeric = [not any(isinstance(level, str) for level in column) for column in columns]
        self._count = len(columns[0])

    def find(self, factors: Sequence[pd.Categorical]) -> tuple[np.ndarray, int, list]:
        """Match labels whose categories all occur. Return the codes, their number, and the levels that are not known.

        Those get the codes that follow the known ones.
        """
        codes, columns = combine(factors)
        keys = [[_key(label, numeric) for label in own] for own, numeric in zip(columns, self._numeric, strict=True)]
        unseen: dict[tuple[Level, ...], int] = {}
        found = [
            self._codes[key] if key in self._codes else unseen.setdefault(key, self._count + len(unseen))
            for key in zip(*keys, strict=True)
        ]
        return np.array(found, dtype=np.intp)[codes], self._count + len(unseen), list(unseen)


def _key(label: Any, among_numbers: bool) -> Level:
    """One new id such as "A7" makes a column of numbers text, and the others in it must still be found."""
    number = as_number(label) if among_numbers and isinstance(label, str) else None
    return plain(label if number is None or number != number else number)
