"""The cells of a CSV or TSV file: by pyarrow if the file is regular, and otherwise line by line."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cdajax.errors import InputError
from cdajax.files.cells.missing import WRITTEN_WORDS, is_any
from cdajax.files.contents import Cells
from cdajax.files.formats.dialects import Line, as_standard_text, has_row_names, quoted_columns, without_bare_words
from cdajax.files.formats.layout import (
    HEAD_ROWS,
    caption_positions,
    collect,
    find_header,
    is_number,
    locate_columns,
    names_found,
)
from cdajax.tables.frames import LINE_INDEX
from cdajax.tables.limits import check_file_size
from cdajax.tables.totals import has_total_word

_DELIMITERS = "\t;|,"  # ties go to the first, since a comma is the likeliest to be part of a value
_DECLARED = re.compile(rb'"?sep=([^\r\n])"?\r?\n', re.IGNORECASE)  # Excel's way to name the delimiter
_END_BYTES = 2**17


def read_delimited(data: bytes, wanted: list[str] | None, delimiter: str | None) -> Cells:
    """Return the cells of UTF-8 text."""
    if data.count(b"\n", 0, 2**16) < data.count(b"\r", 0, 2**16) / 2:  # classic Mac line ends
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")
    if (declared := _DECLARED.match(data)) and declared[1].isascii() and declared[1] != b'"':
        delimiter, data = delimiter or declared[1].decode(), b"\n" + data[declared.end() :]
    delimiter = delimiter or _find_delimiter(data, wanted)
    data = as_standard_text(data, delimiter)

    rows = _rows(data, delimiter)
    head = list(itertools.islice(rows, HEAD_ROWS))
    if has_row_names(head, delimiter):
        place, header = 0, ["", *head[0].cells]
    else:
        place = find_header([row[:2] for row in head], wanted)
        header = head[place].cells
        if has_row_names(head[place:], delimiter):
            header = ["", *header]
    body = head[place + 1 :]
    try:
        positions = locate_columns(header, wanted)
    except InputError as error:
        raise InputError(f"{error} If it has more columns, give --delimiter.") if len(header) == 1 else error from None
    line_ends = data.count(b"\n")
    check_file_size(cells=line_ends * len(positions))
    sample = [row.cells for row in body]
    captions = caption_positions(sample, positions) if _may_name_a_total(data, head[: place + 1]) else []
    quoted = quoted_columns(head[place], body) & set(positions.values())
    cells = body and _read_regular(data, line_ends, delimiter, body, len(header), positions, captions, quoted)
    if not cells:
        checked = _same_width(itertools.chain(body, rows), header, sample, delimiter)
        cells = collect((without_bare_words(row, quoted) for row in checked), positions, captions, sample)
    return replace(
        cells, delimiter=delimiter, quoted=frozenset(name for name in positions if positions[name] in quoted)
    )


def _find_delimiter(data: bytes, wanted: list[str] | None) -> str:
    candidates = [mark for mark in _DELIMITERS if data.find(mark.encode(), 0, _END_BYTES) >= 0 or mark == "\t"]
    scores = {candidate: _fit(data, candidate, wanted) for candidate in candidates}
    best = max(scores, key=scores.__getitem__)
    if scores[best][0] == len(wanted or [None]) or (scores[best][1] and not wanted):
        return best
    # Labels have spaces in them, so spaces cut a table only if they reveal names, quoted cells or numbers.
    names, rows = _fit(data, " ", wanted)
    if names > max(scores[best][0], 0) and rows:
        return " "
    head = list(itertools.islice(_rows(data, " ", check_quotes=False), HEAD_ROWS)) if rows and not wanted else []
    if len(head) < 2 or len(head[0].cells) < 2 or len(head[1].cells) - len(head[0].cells) not in (0, 1, 2, 3):
        return best
    numbers = sum(map(is_number, head[1].cells))
    return (
        " "
        if '" "' in head[0].text or numbers >= min(2, len(head[1].cells)) or len(head[0].cells) > 2 * numbers > 0
        else best
    )


def _fit(data: bytes, delimiter: str, wanted: list[str] | None) -> tuple[int, int]:
    """Score a delimiter by the wanted names that it reveals, and then by the rows that it cuts to one width."""
    # csv.Sniffer, CleverCSV and DuckDB know neither the wanted names nor decimal commas, and they cut 1,5 in two.
    try:
        head = [row.cells for row in itertools.islice(_rows(data, delimiter, check_quotes=False), HEAD_ROWS)]
    except InputError:
        return -1, 0
    width, rows = Counter(map(len, head)).most_common(1)[0] if head else (1, 0)
    # With one column, no delimiter fits; a tab is then the least likely to cut a value.
    cuts_header = any(len(cells) > 1 and re.search(r"[^\W\d]", "".join(cells)) for cells in head)
    return max((names_found(cells, wanted) for cells in head), default=0), rows if width > 1 and cuts_header else 0


def _rows(data: bytes, delimiter: str, check_quotes: bool = True) -> Iterator[Line]:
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
                if delimiter == " " and pending[-1].rstrip("\r\n").endswith(" "):
                    cells.pop()  # padding, as in aligned columns
                yield Line(line, cells, "".join(pending))
            line += len(pending)
            pending.clear()
    except csv.Error:
        raise InputError(f"Line {line} has a quote that is not closed, or a huge cell. Correct that line.") from None


def _same_width(rows: Iterator[Line], header: list[str], sample: list[list[str]], delimiter: str) -> Iterator[Line]:
    """Pass on rows as wide as the header. A delimiter at the end of the header, or of all other rows, is allowed."""
    usual = Counter(map(len, sample)).most_common(1)[0][0] if sample else 0
    width = len(header) if "".join(header[usual:]).strip() else usual
    for row in rows:
        line, cells, _ = row
        if len(cells) != width or "".join(cells[len(header) :]).strip():
            expected = f"the header has {len(header)}" if len(cells) != len(header) else f"other rows have {width}"
            raise InputError(
                f"Line {line} has {len(cells)} cells, but {expected}: {delimiter.join(cells)[:60]!r}. Correct or "
                f"delete the line, and quote values that contain {delimiter!r}. If that is not what separates the "
                "columns, give --delimiter."
            )
        yield row


def _may_name_a_total(data: bytes, heading: list[Line]) -> bool:
    """Say whether the rows are worth searching for totals. Between its ends, a file is only searched for "total"."""
    start = data.find(header := heading[-1].text.encode()) + len(header)
    if has_total_word(data[start : start + _END_BYTES] + data[max(start + _END_BYTES, len(data) - _END_BYTES) :]):
        return True
    # One byte is found far sooner than four.
    return any(data.find(stem[1:2], start) > 0 and data.find(stem, start) > 0 for stem in (b"otal", b"OTAL"))


def _read_regular(
    data: bytes,
    line_ends: int,
    delimiter: str,
    body: list[Line],
    width: int,
    positions: dict[str, int],
    captions: list[int],
    quoted: set[int],
) -> Cells | None:
    """Read with pyarrow, or return None unless each line from the first of `body` on is one whole row."""
    # pyarrow takes a quote after a space for text, and two spaces between cells for an empty one.
    gaps = ["  ", "\n ", " \n", " \r"] if delimiter == " " else [f'{delimiter} "', '  "', '\n "'] * (b'"' in data)
    if b" " in data and any(gap.encode() in data for gap in gaps):
        return None
    start, end, first_line = 0, len(data), body[0].number
    for _ in range(first_line - 1):
        start = data.find(b"\n", start) + 1
    if data.count(b"\r", 0, start) != data.count(b"\r\n", 0, start) or not start:
        return None
    while data[end - 1] in b"\r\n":
        end -= 1

    def read(some: Iterable[int], **conversion: Any) -> pa.Table:
        keys = sorted(set(map(str, some)))
        return pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:end]),
            pyarrow.csv.ReadOptions(column_names=list(map(str, range(width))), block_size=2**22),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                include_columns=keys, column_types=dict.fromkeys(keys, pa.string()), **conversion
            ),
        )

    captions = [position for position in captions if position < width]
    try:
        table = read([*positions.values(), *captions])
    except pa.ArrowInvalid:
        return None
    if table.num_rows != line_ends - (first_line - 1) - data.count(b"\n", end) + 1:
        return None
    columns = {position: table[str(position)] for position in positions.values()}
    blank = table
    for position in columns:
        blank = blank.filter(pc.equal(pc.utf8_trim_whitespace(blank[str(position)]), ""))
    if blank.num_rows and re.search(rb'(?m)^[\s"%s]*$' % re.escape(delimiter.encode()), memoryview(data)[start:end]):
        return None  # it has an empty row, and not just missing values
    if worded := [position for position in quoted if pc.any(is_any(columns[position], WRITTEN_WORDS)).as_py()]:
        bare = read(
            worded, null_values=sorted(WRITTEN_WORDS), strings_can_be_null=True, quoted_strings_can_be_null=False
        )
        columns |= {position: bare[str(position)] for position in worded}
    lines = pd.RangeIndex(first_line, first_line + table.num_rows, name=LINE_INDEX)
    named = {name: columns[position] for name, position in positions.items()}
    return Cells(named, lines, [row.cells for row in body], [table[str(position)] for position in captions])
