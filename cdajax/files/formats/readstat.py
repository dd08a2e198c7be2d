"""The files of Stata, SAS and SPSS, through pyreadstat, which runs in a process of its own."""

import json
import mmap
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cdajax.errors import InputError
from cdajax.files.cells.missing import declared_words
from cdajax.files.contents import Columns
from cdajax.files.formats.arrow import choose_columns
from cdajax.files.formats.coded import as_numbers, as_times, require_library, with_labels
from cdajax.options import Reading
from cdajax.tables.notes import Note

KINDS = {
    "dta": "a Stata file",
    "sav": "an SPSS file",
    "por": "an SPSS file",
    "sas7bdat": "a SAS file",
    "xport": "a SAS file",
}
_DAY = 86_400
_MOST_PACKING = 1100  # of zlib, which a .zsav file uses
# For each program: the start of its calendar, and the display formats of days, moments and durations with their units.
_SAS_DAYS = (
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|WEEKDAT[EX]|WEEKDAY|WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|"
    "(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(IS|[BE])8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)"
)
_SAS_MOMENTS = (
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(IS|[BE])8601(D[NTXZ]|LX)|NLDATM[A-Z]*|EURDFDT"
)
_SAS_DURATIONS = "TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(IS|[BE])8601(T[MXZ]|LZ)|NLTIM(E|AP)"
_SAS = ("1960-01-01", (_SAS_DAYS, _DAY), (_SAS_MOMENTS, 1), (_SAS_DURATIONS, 1))
_SPSS = ("1582-10-14", ("[AEJS]?DATE|QYR|MOYR|WKYR", 1), ("DATETIME|YMDHMS", 1), ("[DM]?TIME", 1))
_STATA = ("1960-01-01", ("%-?t?d.*", _DAY), ("%-?t[cC](.*[YNDnd].*)?", 1e-3), ("%-?t[cC].+", 1e-3))
_CALENDARS = {"dta": _STATA, "sav": _SPSS, "por": _SPSS, "sas7bdat": _SAS, "xport": _SAS}
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}


@contextmanager
def _on_disk(source: Path | bytes) -> Iterator[Path]:
    if isinstance(source, Path):
        yield source
    else:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "table")).write_bytes(source)
            yield path


@contextmanager
def _started(kind: str, path: Path, encoding: str | None) -> Iterator[Any]:
    catalogs = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")] if kind == "sas7bdat" else []
    catalog = next(filter(Path.is_file, catalogs), "")
    program = Path(__file__).with_name("readstat_process.py")
    command = [sys.executable, "-P", program, kind, path.absolute(), encoding or "", catalog]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(list(map(str, command)), env=environment, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def _damaged(kind: str, cause: str) -> InputError:
    if re.search("codec|encod|character set|byte sequence", cause):
        return InputError(f"Its text is not in the encoding expected ({cause}). Name it, as in --encoding cp1252.")
    return InputError(f"It is {KINDS[kind]} that is damaged or cut short ({cause}). Copy or save it again.")


def _receive(process: Any, kind: str) -> dict[str, Any]:
    line = process.stdout.readline()
    message = json.loads(line) if line.endswith(b"\n") else {"error": "its reader stopped"}
    if "error" in message:
        raise _damaged(kind, message["error"])
    return message


def _check_transport_file(path: Path) -> None:
    """It does not count its rows, so ReadStat would take a second table for more of them."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if len(data) % 80:
            raise _damaged("xport", "its last record is not whole")
        if data.find(mark := b"HEADER RECORD*******MEMB", data.find(mark) + 1) > 0:
            raise InputError("It holds several tables. Export the one that you need to a file of its own.")


def read_statistical(kind: str, source: Path | bytes, wanted: list[str] | None, reading: Reading) -> Columns:
    """Read a file of one of the `KINDS`. Each program's missing codes, the user's own among them, become null."""
    require_library("pyreadstat", KINDS[kind])
    with _on_disk(source) as path, _started(kind, path, reading.encoding) as process:
        header, size = _receive(process, kind), path.stat().st_size
        rows = header["rows"] if header["rows"] is not None else size // max(header["row_bytes"], 1) + 1
        types = [pa.string() if header["types"][name] == "string" else pa.float64() for name in header["names"]]
        names, captions = choose_columns(pa.schema(zip(map(str, header["names"]), types, strict=True)), rows, wanted)
        with path.open("rb") as file:
            if rows > size * (_MOST_PACKING if file.read(4) == b"$FL3" else 1):
                raise _damaged(kind, f"its header counts {rows:,} rows")
        if kind == "xport":
            _check_transport_file(path)
        asked = list(dict.fromkeys([*names.values(), *captions]))
        process.stdin.write(json.dumps([asked, rows if header["rows"] else size]).encode() + b"\n")
        process.stdin.flush()
        found: dict[str, Any] = {}
        for own in asked:
            message = _receive(process, kind)
            if "texts" in message:
                found[own] = pa.array([text or None for text in message["texts"]], pa.large_string())
            else:
                found[own] = np.frombuffer(process.stdout.read(message["bytes"]), np.float64)
    if not all(map(len, found.values())):
        raise InputError("It has a header but no rows.")
    columns, notes = {}, {}
    for name, own in names.items():
        column, notes[name] = found[own], Note()
        if isinstance(column, np.ndarray):
            column, notes[name] = _from_numbers(name, column, header["types"][own], header["formats"].get(own), kind)
        if own in header["labels"] and not pa.types.is_temporal(column.type):
            missing = declared_words(reading.missing, name) - {""}
            column, notes[name] = with_labels(name, column, dict(header["labels"][own]), missing)
        columns[name] = column
    return Columns(columns, notes, [found[own] for own in captions])


def _from_numbers(name: str, values: np.ndarray, stored: str, shown: str | None, kind: str) -> tuple[pa.Array, Note]:
    """Convert by the display format, which alone says that a number is a date. pyreadstat knows only a few of them."""
    origin, *formats = _CALENDARS[kind]
    shown = shown or "" if kind == "dta" else (shown or "").upper().rstrip("0123456789.")
    start = np.datetime64(origin, "s").astype(np.int64)
    for place, (pattern, unit) in enumerate(formats):
        if re.fullmatch(pattern, shown):
            if place == 2:
                seconds = values * unit
                return as_times(name, seconds % _DAY if kind == "dta" else seconds, pa.duration("us")), Note()
            return as_times(name, values * unit + start, pa.timestamp("us")), Note(is_days=place == 0)
    if kind == "dta" and (period := re.match("%-?t([wmqh])", shown)):
        counts = np.clip(np.nan_to_num(values), -1e7, 1e7).astype(np.int64)
        months, days = (
            (12 * (counts // 52), 7 * (counts % 52)) if period[1] == "w" else (counts * _STATA_MONTHS[period[1]], 0)
        )
        seconds = (np.datetime64(origin, "M") + months).astype("datetime64[s]").astype(float) + days * _DAY
        return as_times(name, np.where(np.isnan(values), np.nan, seconds), pa.timestamp("us")), Note(is_days=True)
    if stored == "float":  # Stata's default has 7 digits, and its 1.1 is not to become 1.100000023841858
        shortest = pa.array(values.astype(np.float32)).cast(pa.string()).cast(pa.float64()).to_numpy()
        values = np.where(values == np.round(values), values, shortest)
    return as_numbers(values), Note()
