"""Rows of totals and subtotals, which would pass for observations and count each event twice."""

import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cdajax.tables.frames import column_names

_TOTAL = (
    r"(grand |sub[- ]?|sous-)?tota(ls?|l[ei]|al|ux)|(gesamt|zwischen)?summe|(ins)?gesamt(ergebnis)?|итого|всего|razem|"
    r"ogółem|celkem|[合小总總][计計]"
)
_ALONE = rf"({_TOTAL}|sum)( ?\(.*\))?:?"
# The others are ordinary labels too, so they count only where the numbers add up.
_WORDS = rf"{_TOTAL}|sum|all|overall|combined|both|ergebnis|ensemble|suma|somme|mean|average"
_PERHAPS = rf"(?i)^\W*(.*[\s(:_-])?({_WORDS})([\s:(),_-].*)?\W*$"
_MOST_COLUMNS = 100
_END_ROWS = 10_000
_MOST_SEARCHED = 20_000  # rows, for subtotals that have no caption


class Totals(NamedTuple):
    """Rows that look like totals, what shows it for the first of them, and whether that leaves little doubt."""

    rows: np.ndarray
    reason: str
    is_sure: bool


def has_total_word(text: bytes) -> bool:
    """Say whether some UTF-8 has a word by which totals are called."""
    return pc.match_substring_regex(
        pa.scalar(text.decode(errors="ignore")), rf"(?i)(^|[^a-z])({_WORDS})([^a-z]|$)"
    ).as_py()


def has_total_at_an_end(column: Any) -> bool:
    """Say whether an Arrow column is worth searching for totals. In a long one they would be many, or first or last."""
    if not _holds_text(column.type):
        return False
    ends = [column] if len(column) <= 2 * _END_ROWS else [column[:_END_ROWS], column[-_END_ROWS:]]
    return any(pc.any(pc.match_substring_regex(_labels(end), _PERHAPS)).as_py() for end in ends)


def _labels(column: Any) -> pa.Array:
    labels = pc.unique(column).drop_null()
    return labels.dictionary_decode() if pa.types.is_dictionary(labels.type) else labels


def _close(first: Any, second: Any) -> Any:
    return np.abs(first - second) < 1e-6 * np.abs(second)


def _adds_up(values: np.ndarray, rows: np.ndarray) -> bool:
    """Say whether `rows` sum the others: once, or once for each level of subtotal, or the runs beside them."""
    others = np.delete(values, rows)
    if np.count_nonzero(others) < 2 or len(rows) > 4 * len(others) or np.isin(values, (0, 1)).all():
        return False
    own, total = values[rows], others.sum()
    # A table with margins on two or three of its variables counts each observation 3 or 7 more times.
    times = np.array([1, 2, 3, 7] if len(rows) > 1 else [1])
    if np.abs(own).max() > np.abs(others).max() and (
        _close(own.sum(), times * total).any() or _close(own, total).any()
    ):
        return True
    sums = np.concatenate([[0], np.cumsum(values)])
    starts, stops = np.concatenate([[0], rows[:-1] + 1]), np.concatenate([rows[1:], [len(values)]])
    for runs, lengths in ((sums[rows] - sums[starts], rows - starts), (sums[stops] - sums[rows + 1], stops - rows - 1)):
        if (_close(own, runs) & (lengths > 1)).sum() > len(rows) / 2:
            return True
    return False


def _captioned(caption: Any, numbers: Mapping[str, Any]) -> Totals | None:
    labels = _labels(caption)
    found = labels.filter(pc.match_substring_regex(labels, _PERHAPS))
    if not 0 < len(found) < len(labels):
        return None
    named = found.filter(pc.match_substring_regex(found, f"(?i){_TOTAL}"))
    alone = found.filter(pc.match_substring_regex(found, rf"(?i)^\s*{_ALONE}\s*$"))

    def rows_of(some: pa.Array) -> tuple[np.ndarray, str]:
        rows = np.flatnonzero(pc.is_in(caption, some).to_numpy(zero_copy_only=False))
        return rows, f"it has {caption[int(rows[0])].as_py().strip()!r}"

    for some in filter(len, (found, named, alone)):
        rows, reason = rows_of(some)
        for name, column in numbers.items():
            if _adds_up(values := _filled(column), rows):
                return Totals(rows, f"{reason}, and its {name!r} is the sum of other rows", True)
            is_mean = re.search("(?i)mean|average", reason) and len(rows) == 1 and np.ptp(values)
            if is_mean and np.isclose(values[rows[0]], np.delete(values, rows).mean(), rtol=1e-3):
                return Totals(rows, f"{reason}, and its {name!r} is the mean of the other rows", True)
    if len(alone):
        rows, reason = rows_of(alone)
        return Totals(rows, reason, rows.tolist() == [len(caption) - 1])
    # A spreadsheet's subtotal repeats the label of its group.
    groups = pc.replace_substring_regex(named, rf"(?i)^({_TOTAL}):? (for )?| ({_TOTAL})$", "")
    repeats = named.filter(pc.and_(pc.is_in(groups, labels), pc.not_equal(groups, named)))
    return Totals(*rows_of(repeats), False) if len(repeats) else None


def _summing_rows(values: np.ndarray) -> tuple[int, ...]:
    """Return the one row that sums all others, or else rows that each sum the run above and leave nothing over."""
    top, total = int(values.argmax()), values.sum()
    if _close(2 * values[top], total) and np.count_nonzero(values) > 3:
        return (top,)
    if len(values) > _MOST_SEARCHED or values[top] <= 1 or values.min() < 0:
        return ()
    stop = len(values) - int(_close(3 * values[-1], total))  # a grand total may follow
    sums, rows, start = np.concatenate([[0], np.cumsum(values)]), [], 0
    while start < stop:
        found = _close(values[start + 2 : stop], sums[start + 2 : stop] - sums[start])
        if not found.any():
            return ()
        rows.append(start + 2 + int(found.argmax()))
        start = rows[-1] + 1
    return (*rows, *range(stop, len(values))) if len(rows) > 1 else ()


def _uncaptioned(numbers: Mapping[str, np.ndarray]) -> Totals | None:
    """One column could add up by chance, so it must have many rows that do, or a second column must agree."""
    agreeing: dict[tuple[int, ...], list[str]] = {}
    for name, values in numbers.items():
        if rows := _summing_rows(values):
            agreeing.setdefault(rows, []).append(name)
    for rows, names in agreeing.items():
        values = numbers[names[0]]
        is_at_an_end = rows[-1] in (0, len(values) - 1)
        if len(names) > 1 or (is_at_an_end and np.count_nonzero(values) > 4 * len(rows) and values.max() >= 10):
            return Totals(np.array(rows), f"in {' and '.join(map(repr, names[:2]))} it is the sum of other rows", False)
    return None


def find_totals(captions: Iterable[Any], columns: Mapping[str, Any]) -> Totals | None:
    """Look for totals among Arrow's `columns`. `captions` are columns of text, in which a total may be called one."""
    captions = [caption for caption in captions if _holds_text(caption.type)]
    numbers = {name: own for name, own in columns.items() if _holds_numbers(own.type) and len(own) > 1}
    with np.errstate(all="ignore"):
        found = [totals for caption in captions if (totals := _captioned(caption, numbers))]
        if not found:
            return _uncaptioned({name: _filled(own) for name, own in numbers.items() if _may_sum(own)})
    sure = [totals for totals in found if totals.is_sure] or found
    first = min(sure, key=lambda totals: totals.rows[0])
    return first._replace(rows=np.unique(np.concatenate([totals.rows for totals in sure])))


def _holds_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def _holds_numbers(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or kind in (pa.float32(), pa.float64())


def _may_sum(column: Any) -> bool:
    """In a long column only the ends are looked at: a total there dwarfs the rows beside it."""
    if len(column) <= _MOST_SEARCHED:
        return True
    ends = (_filled(column[:1000]), _filled(column[-1000:])[::-1])
    return any(end[0] > max(1, np.abs(end[1:]).sum()) for end in ends)


def _filled(column: Any) -> np.ndarray:
    return np.nan_to_num(column.to_numpy(zero_copy_only=False).astype(np.float64), posinf=0, neginf=0)


def warn_of_totals(frame: Any, used: Collection[str]) -> None:
    """Speak up if a short table in memory has rows that are called totals and are the sums of its `used` columns."""
    own = {name: frame[name] for name in column_names(frame)[:_MOST_COLUMNS]}
    arrays = {name: _as_arrow(column) for name, column in own.items() if name in used or _starts_with_text(column)}
    captions = [*arrays.values(), _as_arrow(frame.index if isinstance(frame, pd.DataFrame) else None)]
    numbers = {name: array for name, array in arrays.items() if name in used}
    rows = max(map(len, numbers.values()), default=0)
    if captions := [caption for caption in captions if len(caption) == rows and has_total_at_an_end(caption)]:
        totals = find_totals(captions, {name: array for name, array in numbers.items() if len(array) == rows})
        if totals and totals.is_sure:
            warnings.warn(
                f"Row {totals.rows[0]} looks like a row of totals, but was used as data: {totals.reason}. "
                "Leave such rows out, or rename them if they are data.",
                stacklevel=5,
            )


def _starts_with_text(column: Any) -> bool:
    return isinstance(column, Iterable) and isinstance(next(iter(column), None), str)


def _as_arrow(column: Any) -> pa.Array:
    """Return no rows for a long column, or for one that Arrow cannot hold."""
    with suppress(pa.ArrowException, TypeError, ValueError, LookupError, OverflowError):
        if len(column) <= _MOST_SEARCHED:
            return pa.array(column, from_pandas=True)
    return pa.nulls(0)
