"""Where the table is among the rows of a text file or a sheet: its header, its columns and its data."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa

from cdajax.errors import InputError
from cdajax.tables.frames import LINE_INDEX, clean_name, require_columns

HEAD_ROWS = 200  # the header and the conventions are looked for in this many rows

Row = tuple[int, list[str]]  # a line number and its cells

_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_TOTAL = re.compile(
    r"((grand )?tota(ls?|l[ei]|al|ux)|sum|summe|gesamt(summe|ergebnis)?|итого|合[计計])( ?\(.*\))?:?", re.IGNORECASE
)


@dataclass(frozen=True)
class Cells:
    """The wanted columns as text, the line of each row, and some whole rows, which show the file's conventions."""

    columns: dict[str, pa.Array | pa.ChunkedArray]
    lines: pd.Index
    sample: list[list[str]]


def filled(cells: Sequence[str]) -> int:
    """Count the cells that are not blank."""
    return sum(bool(cell.strip()) for cell in cells)


def names_found(cells: Sequence[str], wanted: list[str] | None) -> int:
    """Count the wanted names that are among the cells."""
    return len(set(map(clean_name, wanted)) & set(map(clean_name, cells))) if wanted else 0


def find_header(head: list[Row], wanted: list[str] | None) -> int:
    """Return the place of the header among the first rows that are not blank, passing over titles and notes."""
    if not head:
        raise InputError("It is empty. A table needs a header and at least one row.")
    rows = [cells for _, cells in head]
    counts = [filled(cells) for cells in rows]
    typical = sorted(counts)[len(counts) // 2]
    scores = [(names_found(cells, wanted), count > typical / 2) for cells, count in zip(rows, counts, strict=True)]
    if not wanted and typical == 2 and [bool(cell.strip()) for cell in rows[0]] == [False, True]:
        return 0  # one column beside unnamed row names, not a title
    place = scores.index(max(scores))
    if not scores[place][0]:
        # A title can have a comma in it, but the header below it is wider and has no numbers.
        while place + 1 < len(rows) and counts[place + 1] > counts[place] and not _numbers(rows[place + 1]):
            if len(rows[place]) == len(rows[place + 1]) and all(cell.strip() for cell in rows[place][1:]):
                break  # a header whose first cell, above the row names, is blank
            place += 1
        if _numbers(rows[place]) == counts[place]:
            raise InputError(f"Line {head[place][0]} holds numbers where the header should be. Add a row of names.")
    return place


def _numbers(cells: Sequence[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in cells)


def locate_columns(header: Sequence[str], wanted: list[str] | None) -> dict[str, int]:
    """Return the position of each wanted column, or of every column that has a name."""
    names = [clean_name(cell) for cell in header]
    wanted = [name for name in names if name] if wanted is None else wanted
    require_columns(map(clean_name, wanted), names, "It")
    positions = {name: position for position, name in enumerate(names)}
    return {name: positions[clean_name(name)] for name in wanted}


def check_last_row(last: Row, sample: list[list[str]]) -> None:
    """Refuse a row of totals, which would pass for one more observation."""
    line, cells = last
    label = next((cell.strip() for cell in cells if cell.strip()), "")
    if _TOTAL.fullmatch(label) and not any(label in map(str.strip, row) for row in sample if row != cells):
        raise InputError(f"Line {line} starts with {label!r}, so it looks like a row of totals. Delete or rename it.")


def collect(rows: Iterable[Row], positions: dict[str, int], sample: list[list[str]]) -> Cells:
    """Gather the wanted columns from rows of data."""
    lines: list[int] = []
    columns: list[list[str]] = [[] for _ in positions]
    targets = list(zip(columns, positions.values(), strict=True))
    for line, cells in rows:
        lines.append(line)
        for column, position in targets:
            column.append(cells[position] if position < len(cells) else "")
    if not lines:
        raise InputError("It has a header but no rows.")
    check_last_row((line, cells), sample)
    arrays = {name: pa.array(column, pa.string()) for name, column in zip(positions, columns, strict=True)}
    return Cells(arrays, pd.Index(lines, name=LINE_INDEX), sample)
