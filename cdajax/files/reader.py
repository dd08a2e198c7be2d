"""Read a table from a file as people really save it."""

import io
import lzma
import os
import re
import sys
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cdajax.errors import InputError, suggest
from cdajax.files.cells.columns import Expected, type_cells, type_texts
from cdajax.files.containers import decompress, is_compressed, read_stream, unzip
from cdajax.files.contents import Cells, Column, Columns, without_rows
from cdajax.files.formats.arrow import as_pandas, read_feather
from cdajax.files.formats.delimited import read_delimited
from cdajax.files.formats.encodings import to_utf8
from cdajax.files.formats.parquet import Parquet
from cdajax.files.formats.r import read_r
from cdajax.files.formats.readstat import KINDS, read_statistical
from cdajax.files.formats.workbooks import read_workbook
from cdajax.options import Reading, check_options
from cdajax.tables.notes import attach_notes, notes_of
from cdajax.tables.totals import find_totals

STANDARD_INPUT = "-"
_HEAD_BYTES = 512
_MOST_LAYERS = 3  # a gzipped .rds in a zip archive has two
# How the files of each format begin.
_STARTS = {
    "parquet": rb"PAR1[\x00-\x1f]",
    "feather": rb"ARROW1\0\0",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "por": rb".{40}ASCII SPSS PORT FILE",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "r": rb"RD[ABX][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
}
_REFUSALS = {
    rb"\xd0\xcf\x11\xe0": "It is an old .xls workbook, or has a password. Save it as a plain .xlsx or CSV file.",
    rb"\x80[\x02-\x05]": "It is a Python pickle, which could run code if it were opened. Save it as Parquet.",
    rb"\*\*COMPRESSED\*\*": "It was written by SAS's PROC CPORT. Save it as .sas7bdat, or with the XPORT engine.",
    rb"\0{12}\xc2\xea\x81\x63": "It is a SAS catalog of formats. Name the .sas7bdat file beside it.",
    rb"FEA1\0|\xff\xff\xff\xff": "It is Feather's first version, or an Arrow stream. Save it as Feather 2 or Parquet.",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": "It is a zstd, 7z, rar or tar archive. Unpack it first.",
    rb"SQLite format 3\0|\x89HDF": "It is an SQLite or HDF5 file. Export the table as CSV or Parquet.",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing: str | Sequence[str] | None = None,
    date_order: str | None = None,
    totals: str | None = None,
) -> pd.DataFrame:
    """Read a text, Excel, Parquet, Feather, Stata, SAS, SPSS or R file, packed or not. Its content decides the format.

    Parameters
    ----------
    path
        A local file, a folder of Parquet files, or ``"-"`` for standard input.
    columns
        The names needed. By default, every column that has a name.
    encoding, delimiter, decimal
        Worked out from the file by default. Where it is ambiguous, the error names the one to give.
    missing
        More values that mean missing, such as ``"-99"``, or ``"age=99"`` for one column. ``"country="`` says that
        only an empty cell is missing among that column's labels.
    date_order
        ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates such as 01/02/2024.
    totals
        ``"drop"`` or ``"keep"`` the rows that look like totals. By default they are an error or a warning.

    Returns
    -------
    pandas.DataFrame
        For a text file or a sheet, its index holds each row's line, which later errors quote.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "claims.csv")
    ...     _ = path.write_text("Claims in 2024\\n\\ncountry;paid\\nNA;1.250,5\\nDE;80\\n")
    ...     read_table(path).to_dict("list")
    {'country': ['NA', 'DE'], 'paid': [1250.5, 80.0]}
    """
    options = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    frame, _ = read_file(path, columns, Expected(), missing=missing, date_order=date_order, totals=totals, **options)
    for note in notes_of(frame).values():
        if note.doubt:
            warnings.warn(f"{note.doubt[1]} The column was left as text.", stacklevel=2)
    return frame


@contextmanager
def reading_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    """Make whatever goes wrong with a file an `InputError` that names it."""
    name = "standard input" if os.fspath(path) == STANDARD_INPUT else repr(os.fspath(path))
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot read {name}. {error}") from None
    # The libraries raise all of these for a damaged file, down to a time zone that does not exist.
    except (
        *(OSError, EOFError, ValueError, LookupError, OverflowError, NotImplementedError),
        *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException),
    ) as error:
        cause = getattr(error, "strerror", None) or f"It is damaged or cut short ({error}). Copy or save it again"
        raise InputError(f"Cannot read {name}. {cause}.") from error


def read_file(
    path: str | os.PathLike[str], columns: Iterable[str] | None, expected: Expected, **options: Any
) -> tuple[pd.DataFrame, dict[str, Column]]:
    """Return `read_table`'s frame, and each column's cells as they are written if the file is text."""
    reading = Reading(**check_options(Reading, options))
    wanted = None if columns is None else sorted({columns} if isinstance(columns, str) else set(columns))
    with reading_errors(path):
        found = _read_contents(Path(path).expanduser(), wanted or None, reading)
        if not found.columns:
            raise InputError("It has no column with a name.")
        _check_missing(reading, found, is_whole=not wanted)
        typed = _typed(found, reading, expected)
        if (rows := _totals_to_drop(typed, reading.totals)) is not None:
            # Without the word "Total", a column may turn out to hold numbers or dates.
            typed = _typed(found := without_rows(found, rows), reading, expected)
        return as_frame(typed, from_text=isinstance(found, Cells)), found.columns if isinstance(found, Cells) else {}


def as_frame(typed: Columns, *, from_text: bool = False) -> pd.DataFrame:
    frame = pd.DataFrame({name: as_pandas(own, from_text=from_text) for name, own in typed.columns.items()}, copy=False)
    if typed.lines is not None:
        frame.index = typed.lines
    attach_notes(frame, typed.notes)
    return frame


def _typed(found: Cells | Columns, reading: Reading, expected: Expected) -> Columns:
    return type_cells(found, reading, expected) if isinstance(found, Cells) else type_texts(found, reading, expected)


def _check_missing(reading: Reading, found: Cells | Columns, is_whole: bool) -> None:
    for column in {entry.rpartition("=")[0] for entry in reading.missing or ()} - {"", *found.columns}:
        # Of a column that is not read nothing is known, but a name that is nearly a wanted one is misspelt.
        if (choices := suggest(column, found.columns)).startswith("Did") or is_whole:
            warnings.warn(f"--missing names {column!r}, which is not among the columns read. {choices}", stacklevel=2)


def _totals_to_drop(typed: Columns, choice: str | None) -> np.ndarray | None:
    totals = None if choice == "keep" else find_totals(typed.captions, typed.columns)
    if totals is None or choice == "drop":
        return totals and totals.rows
    more = f" ({len(totals.rows):,} rows do)" * (len(totals.rows) > 1)
    finding = f"{typed.place(totals.rows[0]).capitalize()} looks like a row of totals{more}"
    cure = "Delete such rows or give --totals drop; if they are data, give --totals keep (totals= in read_table)."
    if totals.is_sure:
        raise InputError(f"{finding}: {totals.reason}. {cure}")
    warnings.warn(f"{finding}, but was read as data: {totals.reason}. {cure}", stacklevel=2)
    return None


def _format_of(head: bytes) -> str:
    for start, refusal in _REFUSALS.items():
        if re.match(start, head, re.DOTALL):
            raise InputError(refusal)
    return next((kind for kind, start in _STARTS.items() if re.match(start, head, re.DOTALL)), "text")


def open_parquet(path: Path) -> Parquet | None:
    """Return a Parquet file or folder with only its footers read, or None for anything else."""
    if str(path) == STANDARD_INPUT or not (path.is_dir() or path.is_file()):
        return None
    if path.is_file():
        with path.open("rb") as file:
            if not re.match(_STARTS["parquet"], file.read(_HEAD_BYTES)):
                return None
    return Parquet.open(path)


def _read_contents(path: Path, wanted: list[str] | None, reading: Reading) -> Cells | Columns:
    if str(path) == STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to it. Name a file, or pipe one in.")
        return _read_bytes(io.BytesIO(read_stream(sys.stdin.buffer, len(wanted or ()))), None, wanted, reading)
    if path.is_dir():
        return Parquet.open(path).read(wanted)
    if not path.exists():
        others = sorted(item.name for item in path.parent.iterdir()) if path.parent.is_dir() else []
        raise InputError(f"There is no such file. {suggest(path.name, others, most=5) if others else ''}".strip())
    with path.open("rb") as file:
        if file.seekable():
            return _read_bytes(file, path, wanted, reading)
        return _read_bytes(io.BytesIO(read_stream(file, len(wanted or ()))), None, wanted, reading)


def _read_bytes(file: IO[bytes], path: Path | None, wanted: list[str] | None, reading: Reading) -> Cells | Columns:
    """Read a file that can be rewound. With its `path`, a format that counts its rows is not first read whole."""
    count = len(wanted) if wanted else None
    for _ in range(_MOST_LAYERS + 1):
        kind = _format_of(head := file.read(_HEAD_BYTES))
        file.seek(0)
        inner = decompress(file, count) if is_compressed(head) else unzip(file, count) if kind == "zip" else None
        if inner is None:
            break
        file, path = io.BytesIO(inner), None
    else:
        raise InputError("It is an archive within archives. Unpack it first.")
    file.seek(0)
    if kind == "parquet":
        return Parquet.open(path or file.read()).read(wanted)
    if kind == "feather":
        return read_feather(path or file.read(), wanted)
    if kind in KINDS:
        return read_statistical(kind, path or file.read(), wanted, reading)
    data = read_stream(file, count)
    if kind == "r":
        return read_r(data, wanted, reading)
    if kind == "zip":
        return read_workbook(data, wanted)
    return read_delimited(to_utf8(data, reading.encoding, wanted or []), wanted, reading.delimiter)
