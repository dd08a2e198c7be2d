"""Where the table is among the rows of a text file or a sheet: its header, its columns and its data."""

import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from cdajax.errors import InputError
from cdajax.files.contents import Cells
from cdajax.tables.frames import LINE_INDEX, clean_name, require_columns

HEAD_ROWS = 200  # the header and the conventions are looked for in this many rows
_BLOCK_ROWS = 2**12
_MOST_CAPTIONS = 8

Row = tuple[int, list[str]]  # a line number and its cells

_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")


class Perhaps(str):
    """The name of a column that is wanted if the file has it."""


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
    return sum(map(is_number, cells))


def locate_columns(header: Sequence[str], wanted: list[str] | None) -> dict[str, int]:
    """Return the position of each wanted column, or of every column that has a name."""
    names = [clean_name(cell) for cell in header]
    wanted = [name for name in names if name] if wanted is None else wanted
    wanted = [name for name in wanted if not isinstance(name, Perhaps) or clean_name(name) in names] or wanted
    require_columns(map(clean_name, wanted), names, "It")
    positions = {name: position for position, name in enumerate(names)}
    return {str(name): positions[clean_name(name)] for name in wanted}


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def caption_positions(sample: list[list[str]], wanted: dict[str, int]) -> list[int]:
    """Return the columns in which a row of totals would be called one: the first, and the first few that hold text."""
    columns = enumerate(itertools.zip_longest(*sample, fillvalue=""))
    worded = [
        position for position, cells in columns if not position or _numbers(cells) < filled(cells) or not filled(cells)
    ]
    return sorted({*worded[:_MOST_CAPTIONS], *set(worded) & set(wanted.values())})


def collect(rows: Iterable[Row], positions: dict[str, int], captions: list[int], sample: list[list[str]]) -> Cells:
    """Gather the wanted columns, and those at the positions `captions`, from rows of data."""
    lines: list[np.ndarray] = []
    chunks: dict[int, list[pa.Array]] = {position: [] for position in (*positions.values(), *captions)}
    rows = iter(rows)
    while block := list(itertools.islice(rows, _BLOCK_ROWS)):
        lines.append(np.array([line for line, _ in block]))
        for position, own in chunks.items():
            own.append(pa.array([cells[position] if position < len(cells) else "" for _, cells in block], pa.string()))
    if not lines:
        raise InputError("It has a header but no rows.")
    arrays = {position: pa.chunked_array(own) for position, own in chunks.items()}
    columns = {name: arrays[position] for name, position in positions.items()}
    others = [arrays[position] for position in captions]
    return Cells(columns, pd.Index(np.concatenate(lines), name=LINE_INDEX), sample, others)
