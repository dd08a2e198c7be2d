"""A design from a large Parquet file, made a block of rows at a time so that the table is never in memory.

Each block is evaluated together with a few *exemplars*, rows that show every level, so all blocks get the same columns.
That is right only for a formula whose terms look at one row at a time. Any other formula, and any fault in the data,
is left to the reading of whole columns, which also words the errors.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from cdajax.errors import InputError
from cdajax.tables.design import Design, build_design
from cdajax.tables.formula import parse_formula
from cdajax.tables.frames import Places
from cdajax.tables.limits import MAX_LEVELS, check_size
from cdajax.tables.model_files import read_model_table, used_columns

BLOCK_ROWS = 2**20


def parquet_rows(path: Path) -> int | None:
    """Return the number of rows of a Parquet file, or None for anything else."""
    try:
        return pyarrow.parquet.read_metadata(path).num_rows if path.is_file() else None
    except (OSError, pa.ArrowException):
        return None


def _blocks(path: Path, names: set[str], width: int = 1) -> Iterator[pd.DataFrame]:
    with pyarrow.parquet.ParquetFile(path, pre_buffer=False) as file:
        wanted = [name for name in file.schema_arrow.names if name in names]
        for batch in file.iter_batches(max(BLOCK_ROWS // -(-width // 8), 1), columns=wanted):
            yield batch.to_pandas(ignore_metadata=True)


def _find_exemplars(path: Path, names: set[str]) -> Any:
    """Return complete rows that show each value of each column with few enough values to be a factor."""
    found, few = None, None
    for block in _blocks(path, names):
        found = pd.concat([found, block.dropna()], ignore_index=True)
        is_first = {name: ~found[name].duplicated().to_numpy() for name in (found.columns if few is None else few)}
        few = [name for name, flags in is_first.items() if flags.sum() <= MAX_LEVELS]
        found = found[np.any([np.arange(len(found)) < MAX_LEVELS, *(is_first[name] for name in few)], axis=0)]
    return found


def _is_row_by_row(design: Design, namespace: Mapping[str, Any]) -> bool:
    memory = design.recipe.memory
    return not (memory.transforms or memory.obstacles or memory.constants.keys() - namespace.keys())


def _stream(formula: str, path: Path, names: set[str], num_rows: int, **keywords: Any) -> Design | None:
    exemplars = _find_exemplars(path, names)
    first = build_design(formula, exemplars, **keywords)
    check_size(num_rows, len(first.names), "The design matrix")
    roles = [role for role, array in first.columns.items() if array is not None]
    X, y, *columns = np.empty((num_rows, len(first.names))), *(np.empty(num_rows) for _ in range(1 + len(roles)))
    is_kept, read, filled = np.zeros(num_rows, bool), 0, 0
    for block in _blocks(path, names, len(first.names)):
        part = build_design(formula, pd.concat([exemplars, block], ignore_index=True), **keywords)
        if part.names != first.names or not _is_row_by_row(part, keywords["namespace"]):
            return None
        own = slice(len(first.y), None)
        count = len(part.y[own])
        for whole, piece in zip((X, y, *columns), (part.X, part.y, *map(part.columns.get, roles)), strict=True):
            whole[filled : filled + count] = np.asarray(piece)[own]
        is_kept[slice(read, read + count) if part.rows is None else part.rows[own] - len(exemplars) + read] = True
        read, filled = read + len(block), filled + count

    rows = None if filled == num_rows else np.flatnonzero(is_kept)
    arrays = first.columns | {role: column[:filled] for role, column in zip(roles, columns, strict=True)}
    place = Places(pd.RangeIndex(num_rows), rows)
    return replace(first, X=X[:filled], y=y[:filled], columns=arrays, rows=rows, place=place)


def design_from_file(
    formula: str, frame: Any, *, columns: Mapping[str, Any], drop_missing: bool, namespace: Mapping[str, Any]
) -> Design:
    """Return what `build_design` gives for the table in the file `frame`."""
    path, parsed = Path(frame).expanduser(), parse_formula(formula)
    keywords: dict[str, Any] = {"columns": columns, "drop_missing": drop_missing, "namespace": namespace}
    num_rows = parquet_rows(path) or 0
    if num_rows > BLOCK_ROWS and not parsed.groups and not any(np.ndim(value) for value in columns.values()):
        with suppress(InputError, OSError, pa.ArrowException):
            if design := _stream(formula, path, used_columns(parsed, columns), num_rows, **keywords):
                return design
    return build_design(formula, read_model_table(path, parsed, columns, namespace), **keywords)
