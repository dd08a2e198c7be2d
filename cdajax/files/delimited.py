"""The cells of a CSV or TSV file: by pyarrow if the file is regular, and otherwise line by line."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cdajax.errors import InputError
from cdajax.files.layout import (
    HEAD_ROWS,
    Cells,
    Row,
    check_last_row,
    collect,
    find_header,
    locate_columns,
    names_found,
)
from cdajax.tables.frames import LINE_INDEX
from cdajax.tables.limits import check_file_size

_DELIMITERS = "\t;|,"  # ties go to the first, since a comma is the likeliest to be part of a value
_DECLARED = re.compile(rb'"?sep=([^\r\n])"?\r?\n', re.IGNORECASE)  # Excel's way to name the delimiter


def read_delimited(data: bytes, wanted: list[str] | None, delimiter: str | None) -> tuple[Cells, str]:
    """Return the cells of UTF-8 text, and its delimiter."""
    if data.count(b"\n", 0, 2**16) < data.count(b"\r", 0, 2**16) / 2:  # classic Mac line ends
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")
    if declared := _DECLARED.match(data):
        delimiter, data = delimiter or declared[1].decode(), b"\n" + data[declared.end() :]
    delimiter = delimiter or max(_DELIMITERS, key=lambda candidate: _fit(data, candidate, wanted))

    rows = _rows(data, delimiter)
    head = list(itertools.islice(rows, HEAD_ROWS))
    place = find_header(head, wanted)
    header, body = head[place][1], head[place + 1 :]
    try:
        positions = locate_columns(header, wanted)
    except InputError as error:
        raise InputError(f"{error} If it has more columns, give --delimiter.") if len(header) == 1 else error from None
    check_file_size(cells=data.count(b"\n") * len(positions))
    sample = [cells for _, cells in body]
    cells = _read_regular(data, delimiter, body[0][0], len(header), positions, sample) if body else None
    if cells is None:
        cells = collect(_same_width(itertools.chain(body, rows), header, sample, delimiter), positions, sample)
    return cells, delimiter


def _fit(data: bytes, delimiter: str, wanted: list[str] | None) -> tuple[int, int]:
    """Score a delimiter by the wanted names that it reveals, and then by the rows that it cuts to one width."""
    # csv.Sniffer, CleverCSV and DuckDB know neither the wanted names nor decimal commas, and they cut 1,5 in two.
    try:
        head = [cells for _, cells in itertools.islice(_rows(data, delimiter, check_quotes=False), HEAD_ROWS)]
    except InputError:
        return -1, 0
    width, rows = Counter(map(len, head)).most_common(1)[0] if head else (1, 0)
    # With one column, no delimiter fits; a tab is then the least likely to cut a value.
    cuts_header = any(len(cells) > 1 and re.search(r"[^\W\d]", "".join(cells)) for cells in head)
    return max((names_found(cells, wanted) for cells in head), default=0), rows if width > 1 and cuts_header else 0


def _rows(data: bytes, delimiter: str, check_quotes: bool = True) -> Iterator[Row]:
    """Yield the rows that are not blank."""
    pending: list[str] = []

    def lines() -> Iterator[str]:
        for text in io.TextIOWrapper(io.BytesIO(data), "utf-8", newline=""):
            pending.append(text)
            yield text

    line = 1
    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            if check_quotes and len(pending) > 1:  # a stray quote would swallow the rows after it
                list(csv.reader(pending, delimiter=delimiter, skipinitialspace=True, strict=True))
            if "".join(cells).strip():
                yield line, cells
            line += len(pending)
            pending.clear()
    except csv.Error:
        raise InputError(f"Line {line} has a quote that is not closed, or a huge cell. Correct that line.") from None


def _same_width(rows: Iterator[Row], header: list[str], sample: list[list[str]], delimiter: str) -> Iterator[Row]:
    """Pass on rows as wide as the header. A delimiter at the end of the header, or of all other rows, is allowed."""
    usual = Counter(map(len, sample)).most_common(1)[0][0] if sample else 0
    width = len(header) if "".join(header[usual:]).strip() else usual
    for line, cells in rows:
        if len(cells) != width or "".join(cells[len(header) :]).strip():
            expected = f"the header has {len(header)}" if len(cells) != len(header) else f"other rows have {width}"
            if delimiter != "," and len(cells) == usual == len(header) + 1:
                expected += " (row names, as R writes them, need a name in the header too)"
            raise InputError(
                f"Line {line} has {len(cells)} cells, but {expected}: {delimiter.join(cells)[:60]!r}. Correct or "
                f"delete the line, and quote values that contain {delimiter!r}. If that is not what separates the "
                "columns, give --delimiter."
            )
        yield line, cells


def _read_regular(
    data: bytes, delimiter: str, first_line: int, width: int, positions: dict[str, int], sample: list[list[str]]
) -> Cells | None:
    """Read with pyarrow, or return None unless each line from `first_line` on is one whole row."""
    if delimiter == " " or (b'"' in data and (f'{delimiter} "'.encode() in data or b'  "' in data or b'\n "' in data)):
        return None  # pyarrow takes a quote after a space for text
    start, end = 0, len(data)
    for _ in range(first_line - 1):
        start = data.find(b"\n", start) + 1
    if data.count(b"\r", 0, start) != data.count(b"\r\n", 0, start) or not start:
        return None
    while data[end - 1] in b"\r\n":
        end -= 1
    keys = sorted({str(position) for position in positions.values()})
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:end]),
            pyarrow.csv.ReadOptions(column_names=list(map(str, range(width))), block_size=2**22),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(include_columns=keys, column_types=dict.fromkeys(keys, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != data.count(b"\n", start, end) + 1:
        return None
    blank = table
    for key in keys:
        blank = blank.filter(pc.equal(pc.utf8_trim_whitespace(blank[key]), ""))
    if blank.num_rows:
        return None  # only the other columns can tell an empty row from missing values
    lines = pd.RangeIndex(first_line, first_line + table.num_rows, name=LINE_INDEX)
    for _, cells in _rows(data[data.rfind(b"\n", 0, end) + 1 : end], delimiter):
        check_last_row((lines[-1], cells), sample)
    return Cells({name: table[str(position)] for name, position in positions.items()}, lines, sample)
