"""Columns of Stata, SAS, SPSS and R, whose numbers may stand for labels, dates or durations."""

import importlib.util
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cdajax.errors import InputError
from cdajax.files.cells.missing import without_words
from cdajax.tables.notes import Note

_LONGEST = 9e12  # seconds; as microseconds they must fit 64 bits
_YEARS_1_TO_9999 = (-62_135_596_800, 253_402_300_800)


def require_library(name: str, kind: str) -> None:
    if importlib.util.find_spec(name) is None:
        raise InputError(
            f'It is {kind}, which needs the package {name}. In the folder of cdajax, run pip install ".[formats]".'
        )


def as_numbers(values: np.ndarray) -> pa.Array:
    """Return floats with NaN for missing as integers if all are whole, as they would be in a text file."""
    numbers = pa.array(values, mask=np.isnan(values))
    is_whole = np.isnan(values) | ((values == np.round(values)) & (np.abs(values) <= 2**53))
    return numbers.cast(pa.int64()) if is_whole.all() else numbers


def as_times(name: str, seconds: np.ndarray, kind: pa.DataType) -> pa.Array:
    """Return seconds, since 1970 for a timestamp, as that `kind`. Infinity, R's `min` of nothing, is missing."""
    low, high = _YEARS_1_TO_9999 if pa.types.is_timestamp(kind) else (-_LONGEST, _LONGEST)
    is_missing = ~np.isfinite(seconds)
    if (is_beyond := ~is_missing & ((seconds < low) | (seconds >= high))).any():
        raise InputError(
            f"{name!r} is marked as a date or a time, but row {is_beyond.argmax()} is far beyond the calendar. "
            "Correct the value, or the column's format."
        )
    return pa.array(np.round(np.where(is_missing, 0, seconds) * 1e6).astype(np.int64), mask=is_missing).cast(kind)


def with_labels(name: str, column: pa.Array, labels: Mapping[Any, str], missing: set[str]) -> tuple[pa.Array, Note]:
    """Return a column as levels, in the order of their codes, if every value but the `missing` ones has a label."""
    if missing:
        column = without_words(column, missing | {str(code) for code, label in labels.items() if label in missing})
    codes = pc.unique(column).drop_null().sort().to_pylist()
    labels = {code: labels[code].strip() for code in codes if (labels.get(code) or "").strip()}
    if not labels:
        return column, Note()
    is_text = isinstance(codes[0], str)
    if len(labels) < len(codes) and not is_text:
        code = max(labels, key=abs)
        return column, Note(
            caution=f"{name!r} has labels for only some of its values, such as {labels[code]!r} for {code}, so it was "
            f"read as numbers. If that one means missing, give --missing {name}={code} (missing='{name}={code}' in "
            f"read_table). If the values are categories, write C({name})."
        )
    counts = Counter(levels := [labels.get(code, code) for code in codes])
    levels = [level if counts[level] == 1 else f"{level} ({code})" for level, code in zip(levels, codes, strict=True)]
    found = pa.DictionaryArray.from_arrays(pc.index_in(column, pa.array(codes, column.type)), pa.array(levels))
    return found, Note(codes=None if is_text else dict(zip(levels, codes, strict=True)))
