"""Read a table from a file as people really save it."""

import gzip
import io
import os
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from cdajax.errors import InputError, suggest
from cdajax.files.cells import type_columns
from cdajax.files.delimited import read_delimited
from cdajax.files.encodings import to_utf8
from cdajax.files.layout import locate_columns
from cdajax.files.workbooks import read_workbook
from cdajax.options import Reading, check_options
from cdajax.tables.limits import check_file_size

_CHUNK_BYTES = 2**24
_UNMEASURED_BYTES = 2**28


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Parquet or .xlsx file, gzipped or not. The content decides the format, not the name.

    Parameters
    ----------
    path
        A local file.
    columns
        The names needed; other columns are not looked at. By default, every column that has a name.
    encoding, delimiter, decimal
        Worked out from the file by default. Where it is ambiguous, the error names the one to give.

    Returns
    -------
    pandas.DataFrame
        Except for Parquet, its index holds each row's line in the file, which later errors quote.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "claims.csv")
    ...     _ = path.write_text("Claims in 2024\\n\\ncountry;paid\\nNA;1.250,5\\nDE;80\\n")
    ...     read_table(path).to_dict("list")
    {'country': ['NA', 'DE'], 'paid': [1250.5, 80.0]}
    """
    return read_file(path, columns, encoding=encoding, delimiter=delimiter, decimal=decimal)[0]


def read_file(
    path: str | os.PathLike[str], columns: Iterable[str] | None, **options: str | None
) -> tuple[pd.DataFrame, Mapping[str, Any]]:
    """Return `read_table`'s frame, and each column's cells as they are written. Parquet has types, and no such text."""
    reading = Reading(**check_options(Reading, options))
    wanted = None if columns is None else sorted({columns} if isinstance(columns, str) else set(columns))
    try:
        return _read(Path(path).expanduser(), wanted or None, *reading)
    except InputError as error:
        raise InputError(f"Cannot read {os.fspath(path)!r}. {error}") from None
    except (OSError, EOFError, zlib.error, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or f"It is damaged or cut short ({error})"
        raise InputError(f"Cannot read {os.fspath(path)!r}. {cause}.") from None


def _read(
    path: Path, wanted: list[str] | None, encoding: str | None, delimiter: str | None, decimal: str | None
) -> tuple[pd.DataFrame, Mapping[str, Any]]:
    if path.is_dir():
        raise InputError("It is a folder. Name one file in it.")
    if not path.exists():
        others = sorted(item.name for item in path.parent.iterdir()) if path.parent.is_dir() else []
        raise InputError(f"There is no such file. {suggest(path.name, others, most=5) if others else ''}".strip())
    with path.open("rb") as file:
        if file.peek(4).startswith(b"PAR1\x15") and file.seekable():
            return _read_parquet(file, wanted), {}
        check_file_size(path.stat().st_size)
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        data = _read_limited(stream, can_rewind=stream is not file and file.seekable())
    if data.startswith(b"PAR1") and data.endswith(b"PAR1"):
        return _read_parquet(io.BytesIO(data), wanted), {}
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("It is an old .xls workbook, or has a password. Save it as a plain .xlsx or CSV file.")
    if data.startswith(b"PK\x03\x04"):
        cells, delimiter = read_workbook(data, wanted), None
    else:
        cells, delimiter = read_delimited(to_utf8(data, encoding, wanted or []), wanted, delimiter)
    return type_columns(cells, decimal, delimiter), cells.columns


def _read_limited(stream: io.BufferedIOBase, can_rewind: bool) -> bytes:
    """A pipe or a gzip file does not tell its size beforehand. A large gzip file is measured before more is kept."""
    buffer = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        check_file_size(buffer.tell() + len(chunk))
        buffer.write(chunk)
        if can_rewind and buffer.tell() >= _UNMEASURED_BYTES:
            while stream.read(_CHUNK_BYTES):
                check_file_size(stream.tell())
            stream.seek(buffer.tell())
            can_rewind = False
    return buffer.getvalue()


def _read_parquet(stream: io.BufferedIOBase, wanted: list[str] | None) -> pd.DataFrame:
    file = pyarrow.parquet.ParquetFile(stream)
    header = file.schema_arrow.names
    names = {name: header[position] for name, position in locate_columns(header, wanted).items()}
    if not file.metadata.num_rows:
        raise InputError("It has a header but no rows.")
    check_file_size(cells=file.metadata.num_rows * len(names))
    table = file.read(list(set(names.values())))
    # Integers with gaps stay integers, since long ids would collide as floats.
    series = {name: table[own].to_pandas(types_mapper=_nullable(table[own]).get) for name, own in names.items()}
    for name, own in names.items():
        if any(key.startswith(b"_PL_CATEGORICAL") for key in table.field(own).metadata or {}):
            # Unlike a Polars enum's or a pandas categorical's, its order is an accident.
            series[name] = series[name].cat.reorder_categories(series[name].cat.categories.sort_values())
    return pd.DataFrame(series, copy=False)


def _nullable(column: pa.ChunkedArray) -> dict[pa.DataType, pd.ArrowDtype]:
    return {column.type: pd.ArrowDtype(column.type)} if column.null_count and pa.types.is_integer(column.type) else {}
