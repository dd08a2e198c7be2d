"""Names and labels in the forms that xarray, netCDF and both generations of ArviZ can all hold."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

# A dimension cannot be named like one that we or ArviZ add, nor like a keyword of `sel`, which ArviZ calls with it.
_RESERVED = (
    *("chain", "draw", "statistic", "sample", "summary", "quantile", "hdi", "ci_bound", "metric", "variable", "label"),
    *("method", "tolerance", "drop", "indexers", "."),
)
_UNWRITABLE = re.compile("[\0\ud800-\udfff]")


def stored_name(name: str) -> str:
    """Replace the slash, which netCDF and xarray's trees read as a path."""
    return _writable(name.replace("/", "÷"))


def dimension_name(name: str, taken: Collection[str]) -> str:
    """Return a name for a dimension that nothing will want for itself. `taken` are those of the others."""
    stored = stored_name(name)
    if stored in _RESERVED:
        while stored == name or stored in taken:
            stored += "_level"
    return stored


def _writable(text: str) -> str:
    return _UNWRITABLE.sub(lambda found: ascii(found.group())[1:-1], text)


def label_text(label: Any) -> str:
    """Return how a label is written where its own type cannot be stored."""
    return _writable(str(label))


def stored_labels(labels: Sequence[Any] | np.ndarray | pd.Index) -> np.ndarray:
    """Return numbers, booleans, dates and durations as such, and all else as text: periods, intervals, zoned times."""
    if not isinstance(labels, pd.Index) and infer_dtype(labels) == "string":
        return np.array([label_text(label) for label in labels], object)
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels, tupleize_cols=False)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.tolist(), tupleize_cols=False)
    if index.dtype.kind in "Mm" or infer_dtype(index) == "date":
        with suppress(ValueError, TypeError, OverflowError):  # xarray reads back only the years 1678 to 2261
            times = pd.TimedeltaIndex(index) if index.dtype.kind == "m" else pd.DatetimeIndex(index)
            if getattr(times, "tz", None) is None:
                return times.as_unit("ns").to_numpy()
    elif (values := index.to_numpy()).dtype.kind in "biuf":
        return values
    return np.array([label_text(label) for label in index.tolist()], object)
