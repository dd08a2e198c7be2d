"""What R's text files say by their quotes and their row names."""

import re
import warnings
from collections.abc import Collection
from typing import NamedTuple

from cdajax.files.cells.missing import WRITTEN_WORDS
from cdajax.files.formats.layout import Row, is_number

_MOMENT = re.compile(rb"( \d{4}-\d\d-\d\d) (\d\d:\d\d:\d\d)")


class Line(NamedTuple):
    """A row of a text file: where it starts, its cells, and the text that they came from."""

    number: int
    cells: list[str]
    text: str


def as_standard_text(data: bytes, delimiter: str) -> bytes:
    """Undo two habits of R's `write.table`: a backslash before a quote, and a bare space within a time."""
    header, _, rest = data[: 2**16].partition(b"\n")
    mark = re.escape(delimiter.encode())
    if not re.fullmatch(rb'"[^"]+"(%s"[^"]+")*\r?' % mark, header):
        return data
    if b"\\" in data and re.search(rb'[^\\]\\"[^"\r\n%s]' % mark, data):
        data = data.replace(b'\\"', b'""')
    if delimiter == " ":
        for line in rest.splitlines()[:100]:
            joined, count = _MOMENT.subn(rb"\1T\2", re.sub(rb'"[^"]*"', b'"', line))
            # Without row names, a date and a time in columns of their own would leave the row short.
            if count and len(joined.split()) == header.count(b'" "') + 1 + joined.startswith(b'" ') * (
                rest[:4] == b'"1" '
            ):
                return _MOMENT.sub(rb"\1T\2", data)
    return data


def has_row_names(head: list[Line], delimiter: str) -> bool:
    """Say whether the first of these rows is a header that lacks a cell above the row names."""
    if len(head) < 2 or any(len(row.cells) != len(head[0].cells) + 1 for row in head[1:]):
        return False
    header, body = head[0], head[1:]
    names = [row.cells[0].strip() for row in body]
    if len(set(names)) < len(names) or not all(names) or not all(map(str.strip, header.cells)):
        return False
    if all(all(_quotes(row)[: None if row is header else 1]) for row in head):
        return not _is_header(body)
    # A comma may be a decimal mark that was not quoted, and a last empty cell a delimiter at the end of each row.
    if delimiter == "," or not any(row.cells[-1].strip() for row in body) or _is_header(body):
        return False
    if names != [str(number) for number in range(1, len(names) + 1)]:
        if any(is_number(name) and not name.isdigit() for name in names):
            return False
        warnings.warn(
            f"The header has one cell fewer than the rows, so the first cell of each, such as {names[0]!r} in line "
            f"{body[0].number}, was taken for a row name, as R writes them. If it is not, add the missing name.",
            stacklevel=2,
        )
    return True


def _is_header(rows: list[Line]) -> bool:
    """Under a title, the first of the wider rows has words where the others have numbers, or has nothing else."""
    words = [not is_number(cell) and cell not in WRITTEN_WORDS and bool(cell) for cell in rows[0].cells]
    return (
        all(words) and not rows[0].cells[0].isdigit() and any(is_number(cell) for row in rows[1:] for cell in row.cells)
    )


def _quotes(row: Line) -> list[bool]:
    """Say which cells were in quotes, which Python's reader does not report before 3.13."""
    found, start = [], 0
    for cell in row.cells:
        while row.text.startswith(" ", start):
            start += 1
        found.append(row.text.startswith('"', start))
        start += len(cell) + 1 + (2 + cell.count('"')) * found[-1]
    return found


def quoted_columns(header: Line, body: list[Line]) -> set[int]:
    """Return the columns in which every label is quoted, so that NA in quotes is a label and a bare NA is missing."""
    if not any('"' in row.text for row in (header, *body)):
        return set()
    rows = [list(zip(map(str.strip, row.cells), _quotes(row), strict=True)) for row in body]
    found, has_bare, has_quoted_number = set(), False, False
    for position, column in enumerate(zip(*rows, strict=False)):
        has_bare |= any(cell and not is_quoted for cell, is_quoted in column)
        values = [(cell, is_quoted) for cell, is_quoted in column if cell and cell not in WRITTEN_WORDS]
        if all(is_quoted for _, is_quoted in values):
            # A label with a sign in it may be quoted only because it has to be.
            if all(_quotes(header)) or any(not re.search(r'[,;|\t"\n ]', cell) for cell, _ in values):
                found.add(position)
            has_quoted_number |= any(is_number(cell) for cell, _ in values) and bool(position or header.cells[0])
        elif any(is_quoted and cell in WRITTEN_WORDS for cell, is_quoted in column):
            return set()  # this program quotes its missing values too
    return set() if has_quoted_number and not has_bare else found


def without_bare_words(row: Line, quoted: Collection[int]) -> Row:
    """Return a row with its missing values emptied in the `quoted` columns."""
    if not any(row.cells[position].strip() in WRITTEN_WORDS for position in quoted if position < len(row.cells)):
        return row.number, row.cells
    cells = enumerate(zip(row.cells, _quotes(row), strict=True))
    return row.number, [
        "" if position in quoted and not is_quoted and cell.strip() in WRITTEN_WORDS else cell
        for position, (cell, is_quoted) in cells
    ]
