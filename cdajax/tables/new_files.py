"""A file of new data, read so that the columns which held labels in training hold labels again."""

import gzip
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cdajax.errors import InputError
from cdajax.tables.decoding import to_utf8
from cdajax.tables.delimited import read_delimited
from cdajax.tables.files import read_table
from cdajax.tables.frames import as_series, is_text
from cdajax.tables.new_arrays import group_columns
from cdajax.tables.new_rows import resolve_sources, table_columns
from cdajax.tables.recipe import Recipe
from cdajax.tables.workbooks import read_workbook


def _columns(recipe: Recipe, given: Mapping[str, Any], parts: Collection[str]) -> tuple[list[str], list[str]]:
    """Return the columns that a prediction reads, and those of them that held text."""
    if recipe.formula is not None:
        wanted, types = table_columns(recipe, given, parts), recipe.memory.columns
        return wanted, [name for name in wanted if name in types and types[name].kind == "text"]
    groups = group_columns(recipe) if "groups" in parts else {}
    others = [*resolve_sources(recipe, given, parts).values(), *(name for pair in groups.values() for name in pair)]
    texts = [factor for name, (factor, _) in groups.items() if isinstance(recipe.groups[name].levels[0][0], str)]
    return [*recipe.names, *(name for name in others if isinstance(name, str))], texts


def _cells_as_written(path: Path, wanted: list[str], encoding: str | None, delimiter: str | None) -> Mapping[str, Any]:
    """Read again a file that `read_table` has accepted. Parquet has types of its own, and gives nothing."""
    if not path.is_file():
        raise InputError(f"{path} must be read twice to keep its labels as they are written. Save it as a file first.")
    data = path.read_bytes()
    data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    if data.startswith(b"PAR1") and data.endswith(b"PAR1"):
        return {}
    with warnings.catch_warnings(action="ignore"):  # the first reading gave them
        if data.startswith(b"PK\x03\x04"):
            return read_workbook(data, wanted).columns
        delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter
        return read_delimited(to_utf8(data, encoding, wanted), wanted, delimiter)[0].columns


def read_new_table(
    path: Path, recipe: Recipe, given: Mapping[str, Any], parts: Collection[str], ids: list[str], **options: Any
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """Return the columns that a prediction needs, and the `ids` as they are written. `options` are `read_table`'s.

    On its own, a file in which a column of labels happens to hold only 1.10, TRUE or NA would get another type.
    """
    wanted, texts = _columns(recipe, given, parts)
    wanted = sorted({*wanted, *ids})
    frame = read_table(path, columns=wanted, **options)
    written = {name: frame[name].reset_index(drop=True) for name in (*texts, *ids)}
    if retyped := [name for name, column in written.items() if not is_text(column) or column.isna().any()]:
        cells = _cells_as_written(path.expanduser(), wanted, options.get("encoding"), options.get("delimiter"))
        written |= {name: as_series(cells[name].to_pandas(), repr(name)) for name in retyped if name in cells}
    for name in texts:
        frame[name] = written[name].array
    return frame, {name: written[name] for name in ids}
