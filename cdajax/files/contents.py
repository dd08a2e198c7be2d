"""What the reader of a format hands on: cells of text, or columns with types."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from cdajax.tables.frames import LINE_INDEX
from cdajax.tables.notes import Note

Column: TypeAlias = pa.Array | pa.ChunkedArray


@dataclass(frozen=True)
class Cells:
    """The wanted columns of a text file or a sheet, as text.

    Attributes
    ----------
    lines, sample
        The line of each row, and some whole rows, which show the file's conventions.
    captions
        The columns, wanted or not, in which a row of totals may say that it is one.
    quoted
        The columns whose labels are in quotes and whose missing values, which were not, are now empty.
    pointed
        The columns whose decimal mark is known to be a point.
    """

    columns: dict[str, Column]
    lines: pd.Index
    sample: list[list[str]]
    captions: list[Column] = field(default_factory=list)
    delimiter: str | None = None
    quoted: frozenset[str] = frozenset()
    pointed: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Columns:
    """The wanted columns with their types. The other fields are as in `Cells`; without `lines`, rows count from 0."""

    columns: dict[str, Column]
    notes: Mapping[str, Note] = field(default_factory=dict)
    captions: list[Column] = field(default_factory=list)
    lines: pd.Index | None = None

    def place(self, row: int) -> str:
        if self.lines is None:
            return f"row {row}"
        return f"{'line' if self.lines.name == LINE_INDEX else 'row'} {self.lines[row]}"


def without_rows(found: Cells | Columns, rows: np.ndarray) -> Cells | Columns:
    """Return the other rows, under the numbers that they have in the file."""
    kept = np.delete(np.arange(len(next(iter(found.columns.values())))), rows)
    lines = pd.Index(kept) if found.lines is None else found.lines[kept]
    return replace(
        found, columns={name: own.take(kept) for name, own in found.columns.items()}, captions=[], lines=lines
    )


def whole(column: Column) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def is_string(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)
