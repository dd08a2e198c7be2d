"""A file to fit, read with what the formula says about its columns."""

import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cdajax.tables.files import read_file
from cdajax.tables.formula import Formula
from cdajax.tables.frames import as_series


def used_columns(parsed: Formula, columns: Mapping[str, Any]) -> set[str]:
    """Return the names that a formula reads, and those among the values of `columns`."""
    return {*parsed.names(), *(value for value in columns.values() if isinstance(value, str))}


def read_model_table(
    path: Path, parsed: Formula, columns: Mapping[str, Any], namespace: Collection[str] = (), **options: Any
) -> pd.DataFrame:
    """Return the columns that a model needs. `options` are `read_table`'s.

    Labels such as 1.1 and 1.10, which are one number, stay as they are written.
    """
    # A name in the caller's scope may or may not be a column too, and only the whole header can tell.
    is_clear = not any(name.split(".")[0] in namespace for name in parsed.names())
    frame, cells = read_file(path, used_columns(parsed, columns) if is_clear else None, **options)
    for name in sorted(parsed.label_names() & cells.keys() - {own for own in columns.values() if isinstance(own, str)}):
        if frame[name].dtype.kind == "f":
            written = as_series(cells[name].to_pandas(), repr(name)).set_axis(frame.index).where(frame[name].notna())
            spellings = frame[name].set_axis(written)[~written.duplicated().to_numpy()]
            alike = spellings[spellings.duplicated(keep=False) & (spellings % 1 > 0)].sort_values(kind="stable")
            if len(alike):
                frame[name] = written
                warnings.warn(
                    f"{name!r} has both {alike.index[0]!r} and {alike.index[1]!r}, which were kept as different "
                    "levels. If they mean the same, spell them alike.",
                    stacklevel=4,
                )
    return frame
