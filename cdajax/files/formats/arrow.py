"""Feather files, and Arrow's columns as pandas should have them."""

import os
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cdajax.errors import InputError
from cdajax.files.contents import Column, Columns, is_string
from cdajax.files.formats.layout import locate_columns
from cdajax.tables.limits import check_file_size
from cdajax.tables.notes import Note

_MOST_CAPTIONS = 8
MOST_CAPTIONED_ROWS = 100_000  # a longer file with types is no report, and its other columns are not read for totals


def open_bytes(source: Path | bytes) -> pa.NativeFile:
    return pa.BufferReader(source) if isinstance(source, bytes) else pa.OSFile(os.fspath(source))


def holds_text(kind: pa.DataType) -> bool:
    return is_string(kind.value_type if pa.types.is_dictionary(kind) else kind) or pa.types.is_string_view(kind)


def choose_columns(schema: pa.Schema, rows: int, wanted: list[str] | None) -> tuple[dict[str, str], list[str]]:
    """Return the file's own name for each wanted column, and other columns in which a total may be called one."""
    header = schema.names
    names = {name: header[position] for name, position in locate_columns(header, wanted).items()}
    if not rows:
        raise InputError("It has a header but no rows.")
    check_file_size(cells=rows * len(names))
    others = [own.name for own in schema if holds_text(own.type) and own.name not in names.values()]
    return names, [name for name in others[:_MOST_CAPTIONS] if header.count(name) == 1 and rows <= MOST_CAPTIONED_ROWS]


def as_columns(table: pa.Table, names: dict[str, str], captions: list[str]) -> Columns:
    """Return dates as timestamps, times of day as durations, and categories in the order that the file means."""
    columns, notes = {}, {}
    for name, own in names.items():
        column = _as_string(table[own])
        if pa.types.is_date(column.type):
            column, notes[name] = column.cast(pa.timestamp("us")), Note(is_days=True)
        elif pa.types.is_time(column.type):
            column = column.cast(pa.time64("us"), safe=False).cast(pa.int64()).cast(pa.duration("us"))
        elif any(key.startswith(b"_PL_CATEGORICAL") for key in table.field(own).metadata or {}):
            # Unlike a Polars enum's or a pandas categorical's, its order is an accident.
            labels = column.cast(pa.large_string()).combine_chunks()
            levels = pc.unique(labels).drop_null().sort()
            column = pa.DictionaryArray.from_arrays(pc.index_in(labels, levels), levels)
        columns[name] = column
    return Columns(columns, notes, [_as_string(table[name]) for name in captions])


def _as_string(column: pa.ChunkedArray) -> Column:
    """Few of Arrow's functions take the views of text that Polars writes."""
    if pa.types.is_dictionary(column.type) and pa.types.is_string_view(column.type.value_type):
        return column.cast(pa.dictionary(pa.int64(), pa.large_string(), column.type.ordered))
    return column.cast(pa.large_string()) if pa.types.is_string_view(column.type) else column


def as_pandas(column: Column, *, from_text: bool) -> pd.Series:
    """Integers with gaps stay integers, since long ids would collide as floats."""
    nullable: dict = {}
    if column.null_count and from_text:
        nullable = {pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()}
    elif column.null_count and pa.types.is_integer(column.type):
        nullable = {column.type: pd.ArrowDtype(column.type)}
    return column.to_pandas(types_mapper=nullable.get if nullable else None)  # any mapper makes text be copied


def read_feather(source: Path | bytes, wanted: list[str] | None) -> Columns:
    """Read Feather's second version, which is Arrow's own file format."""
    import pyarrow.dataset  # slow to import, and seldom needed

    with open_bytes(source) as file:
        schema = pa.ipc.open_file(file).schema
        rows = pyarrow.dataset.IpcFileFormat().make_fragment(file).count_rows()
        names, captions = choose_columns(schema, rows, wanted)
        fields = sorted(map(schema.names.index, {*names.values(), *captions}))
        reader = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(included_fields=fields))
        batches, size, count = [], 0, 0
        for number in range(reader.num_record_batches):
            batches.append(batch := reader.get_batch(number))
            batch.validate(full=True)  # Arrow trusts the offsets in a file, and would follow them anywhere
            size += sum(column.nbytes for column in batch.columns if is_string(column.type))
            count += batch.num_rows
            check_file_size(size * rows // max(count, 1))
    return as_columns(pa.Table.from_batches(batches), names, captions)
