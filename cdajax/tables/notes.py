"""What a file says about a column beyond its values. Whether that matters depends on how a formula uses the column.

The notes travel in a frame's `attrs`, as one string: pandas copies those at every step, and writes them as JSON.
"""

import base64
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from cdajax.tables.frames import LINE_INDEX

_KEY = "cdajax"


class Note(NamedTuple):
    """A note on one column. The user may have changed the column since, so each use checks that the note still fits.

    Attributes
    ----------
    spellings, alike
        The cells as they are written, from `pack_spellings`, and two of them that are the same number.
    codes
        The number behind each value label.
    is_days
        Whether it holds dates that were written without a time.
    doubt
        A cell, and why the column is not to be used as anything but labels while it has that cell.
    caution
        What to say when the column is used as anything but labels.
    """

    spellings: str | None = None
    alike: tuple[str, str] | None = None
    codes: dict[str, float] | None = None
    is_days: bool = False
    doubt: tuple[str, str] | None = None
    caution: str | None = None


def attach_notes(frame: pd.DataFrame, notes: Mapping[str, Note]) -> None:
    frame.attrs[_KEY] = json.dumps({name: note for name, note in notes.items() if note != Note()})


def is_from_a_file(frame: Any) -> bool:
    return isinstance(frame, pd.DataFrame) and _KEY in frame.attrs


def notes_of(frame: Any) -> dict[str, Note]:
    """Return the notes on the columns that a table still has."""
    if not is_from_a_file(frame) or not frame.columns.is_unique:
        return {}
    return {name: Note(*fields) for name, fields in json.loads(frame.attrs[_KEY]).items() if name in frame}


def pack_spellings(text: Any, values: Any, lines: pd.Index | None) -> str:
    """Return each row's text and value, and the line by which it is found again."""
    steps = np.diff(np.arange(len(text)) if lines is None else lines.to_numpy(), prepend=0)
    table, sink = pa.table({"text": text, "value": values, "step": steps}), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_table(table)
    return base64.b64encode(sink.getvalue()).decode()


def spelt(column: pd.Series, spellings: str) -> pd.Series | None:
    """Return a column as its file writes it, or None if its rows can no longer be told or its values have changed."""
    table = pa.ipc.open_stream(base64.b64decode(spellings)).read_all()
    table.validate(full=True)
    lines = pd.Index(np.cumsum(table["step"].to_numpy()))
    if column.index.name == LINE_INDEX or (
        lines[0] < 2 and column.index.dtype.kind == "i"
    ):  # no line of data is the first
        rows = lines.get_indexer(column.index)
    else:  # the index was reset
        rows = np.arange(len(lines)) if len(lines) == len(column) else np.array([-1])
    if (rows < 0).any():
        return None
    values, text = (table[name].take(rows).to_pandas().set_axis(column.index) for name in ("value", "text"))
    return text.where(column.notna()) if (column.isna() | (values == column)).all() else None
