"""The columns that a model uses, taken from a pandas or Polars frame or a dict of arrays."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from cdajax.errors import InputError, suggest
from cdajax.models.alignment import LINE_INDEX, check_aligned, names_of_columns

_ODD_SPACES = str.maketrans("\u00a0\u202f\u2009", "   ", "\u200b\u200e\u200f\ufeff")


@dataclass(frozen=True)
class Places:
    """Names a row as the user knows it, even after others were dropped."""

    table_index: pd.Index
    kept: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.table_index if self.kept is None else self.kept)

    def __call__(self, position: int | np.integer) -> str:
        row = int(position if self.kept is None else self.kept[position])
        label = self.table_index[row]
        if self.table_index.name == LINE_INDEX:
            return f"line {label}"
        return f"row {row}" if str(label) == str(row) else f"row {row} (index {label})"


def column_names(frame: Any) -> list[Any]:
    """Return the names of a table's columns."""
    if isinstance(frame, pd.DataFrame | Mapping):
        return list(frame.keys())
    if hasattr(frame, "get_column") or hasattr(frame, "column_names"):  # Polars, which need not be installed, or Arrow
        return names_of_columns(frame) or []
    raise InputError(
        f"The data must be a pandas, Polars or Arrow table or a dict of arrays, not {type(frame).__name__}. "
        "Read a file into a frame first, and collect a lazy frame."
    )


def clean_name(name: str) -> str:
    """Return a name with single spaces, none around it, and its accents composed."""
    return _plain_letters(" ".join(name.split()))


def require_columns(wanted: Iterable[str], names: list[Any], source: str = "The table") -> None:
    """Require that each wanted name is the name of exactly one column."""
    counts = Counter(names)
    for name in wanted:
        if not counts[name]:
            choices = suggest(name, [other for other in names if other != ""]) if names else "It has no columns."
            if any(name in str(other) and not str(other).isidentifier() for other in names):
                choices += " In a formula, a name with spaces or signs goes in backticks."
            raise InputError(f"{source} has no column {name!r}. {choices}")
        if counts[name] > 1:
            raise InputError(f"{source} has {counts[name]} columns named {name!r}. Give each its own name.")


def take_columns(frame: Any, wanted: list[str]) -> tuple[dict[str, pd.Series], Places]:
    """Return the wanted columns, indexed by position, and the names of their rows."""
    names = column_names(frame)
    # A name that no column has exactly may be that of one with stray spaces or separate accents.
    absent = {clean_name(name): name for name in set(wanted) - set(names)}
    known = [absent.get(clean_name(own), own) if isinstance(own, str) and own not in wanted else own for own in names]
    require_columns(wanted, known)
    given = {name: frame[names[known.index(name)]] for name in wanted}
    if isinstance(frame, Mapping):
        check_aligned({f"column {name!r}": values for name, values in given.items()})
    columns = {name: as_series(values, f"Column {name!r}").rename(name) for name, values in given.items()}
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        listing = ", ".join(f"{name!r} has {length:,}" for name, length in lengths.items())
        raise InputError(f"The columns must have the same number of rows, but {listing}.")
    rows = next(iter(lengths.values()), 0)
    if not rows:
        raise InputError("The table has no rows. Check the file, or the filter that made the table.")
    return columns, Places(frame.index if isinstance(frame, pd.DataFrame) else pd.RangeIndex(rows))


def indexed_part(frame: Any, wanted: Iterable[str]) -> Any:
    """Return what carries a table's index, if it has one: the frame, or a Series among a dict's `wanted` columns."""
    if isinstance(frame, Mapping):
        return next((frame[name] for name in wanted if isinstance(frame.get(name), pd.Series)), None)
    return frame


def as_series(values: Any, what: str) -> pd.Series:
    """Return one value per row as a Series indexed by position, in which every missing value is NA."""
    if type(values).__module__.startswith("polars") and hasattr(values, "dtype"):
        is_categorical = str(values.dtype).startswith("Categorical")  # unlike an Enum's, its order is an accident
        values = values.to_pandas()
        if is_categorical:
            values = values.cat.reorder_categories(values.cat.categories.sort_values())
    if isinstance(values, list | tuple):
        values = pd.Series(values, dtype=None if values else float)
    elif type(values).__module__.startswith("pyarrow") and hasattr(values, "to_pandas"):
        values = pd.arrays.ArrowExtensionArray(values)
    elif not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = np.asanyarray(values)
        if values.ndim != 1:
            raise InputError(f"{what} must have one value per row, but its shape is {values.shape}.")
    series = pd.Series(values, copy=False).reset_index(drop=True)
    if isinstance(series.dtype, pd.ArrowDtype):
        series = _from_arrow(series)
    elif isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if series.dtype == object or series.dtype.kind == "S":
        kind = infer_dtype(series)
        if kind == "decimal" and (series.dropna().abs() > 2**53).any() and not (series.dropna() % 1).any():
            series = pd.Series([None if pd.isna(own) else int(own) for own in series], dtype=object)  # long ids
            kind = "integer"
        if kind in ("integer", "boolean"):
            series = series.convert_dtypes()
        elif kind == "bytes":  # as pandas reads SAS's text
            series = series.astype(object).map(lambda own: own.decode(errors="backslashreplace"), na_action="ignore")
        elif kind in ("floating", "mixed-integer-float", "decimal"):
            series = series.where(series.notna(), np.nan).astype(float)
        elif kind.startswith("mixed"):
            if not (single := series.map(pd.api.types.is_hashable)).all():
                raise InputError(f"{what} must have one value per row, but it holds {series[~single].iloc[0]!r}.")
            series = series.map(str, na_action="ignore")
    if series.dtype.kind == "f":  # nullable floats can hold NaN beside NA
        return pd.Series(series.to_numpy(np.float64, na_value=np.nan), copy=False)
    return _tidy(series) if is_text(series) else series


def _from_arrow(series: pd.Series) -> pd.Series:
    """Return dictionaries, decimals and times in pandas' own types, which is what the rest of the package knows."""
    import pyarrow as pa

    kind = series.dtype.pyarrow_dtype  # type: ignore[union-attr]
    if pa.types.is_dictionary(kind):
        labels = pa.array(series).to_pandas()
        return labels if kind.ordered else labels.cat.reorder_categories(labels.cat.categories.sort_values())
    if pa.types.is_string_view(kind):
        return pa.array(series).cast(pa.large_string()).to_pandas()
    is_plain = series.dtype.kind in "biufU"
    return series if is_plain else pa.array(series).to_pandas()


def _tidy(series: pd.Series) -> pd.Series:
    """Make labels that look the same be the same: no stray or odd spaces, accents composed. A blank is missing."""
    texts = series.dropna().unique().tolist()
    tidy = [(text if text.isascii() else _plain_letters(text)).strip() or None for text in texts]
    return series if tidy == texts else series.map(dict(zip(texts, tidy, strict=True)))


def _plain_letters(text: str) -> str:
    return unicodedata.normalize("NFC", text.translate(_ODD_SPACES))


def is_text(series: pd.Series) -> bool:
    """Say whether a column holds strings that nobody has declared to be categories."""
    return infer_dtype(series) == "string"


def complete_rows(columns: Mapping[str, pd.Series], places: Places, drop_missing: bool) -> np.ndarray | None:
    """Return the positions of the rows with no missing value, or None if that is all of them."""
    incomplete = np.zeros(len(places), dtype=bool)
    counts = []
    for name, column in columns.items():
        missing = column.isna().to_numpy()
        if missing.any():
            incomplete |= missing
            counts.append(f"{name!r} has {missing.sum():,} (first in {places(missing.argmax())})")
    if not counts:
        return None
    if incomplete.all():
        raise InputError(f"Every row has a missing value: {', '.join(counts)}. Fill them in or use other columns.")
    if not drop_missing:
        raise InputError(
            f"Values are missing in {incomplete.sum():,} of {len(places):,} rows: {', '.join(counts)}. "
            "Fill them in, or leave those rows out with drop_missing=True (--drop-missing)."
        )
    return np.flatnonzero(~incomplete)
