"""The cells of an Excel workbook. Formulas are never run: their last saved values are read."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pyarrow.compute as pc

from cdajax.errors import InputError
from cdajax.files.cells.missing import is_any
from cdajax.files.contents import Cells
from cdajax.files.formats.layout import (
    HEAD_ROWS,
    Row,
    caption_positions,
    collect,
    find_header,
    locate_columns,
    names_found,
)
from cdajax.tables.limits import check_file_size, check_workbook

_FORMULA = re.compile(rb"<(\w+:)?f[ >]")


def read_workbook(data: bytes, wanted: list[str] | None) -> Cells:
    """Return the cells of the first visible sheet that has the wanted columns."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            cells, sheets = _read(data, wanted)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises errors of many kinds
        raise InputError(f"It is not a readable .xlsx workbook ({error}). Save it again.") from error
    if len(sheets) > 1:
        warnings.warn(
            f"The sheets {', '.join(map(repr, sheets))} could each be the table, and the first was read. "
            "To use another, move it to the front.",
            stacklevel=2,
        )
    return cells


def _open(data: bytes, *, formulas: bool = False) -> Any:
    import openpyxl  # slow to import, and seldom needed

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs record them wrongly, which would cut the table short
    return book


def _read(data: bytes, wanted: list[str] | None) -> tuple[Cells, list[str]]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_file_size(size := sum(member.file_size for member in archive.infolist()))
    sheets = [sheet for sheet in _open(data).worksheets if sheet.sheet_state == "visible"]
    heads = [list(itertools.islice(_rows(sheet, size, set()), HEAD_ROWS)) for sheet in sheets]
    scores = [max((names_found(cells, wanted) for _, cells in head), default=-1) for head in heads]
    best = scores.index(max(scores))
    place = find_header(heads[best], wanted)
    positions = locate_columns(heads[best][place][1], wanted)
    sample = [cells for _, cells in heads[best][place + 1 :]]
    pointed: set[int] = set()
    rows = itertools.islice(_rows(sheets[best], size, pointed), place + 1, None)
    cells = collect(rows, positions, caption_positions(sample, positions), sample)
    _check_formulas(data, archive, sheets[best], cells, positions)
    cells = replace(cells, pointed=frozenset(name for name, position in positions.items() if position in pointed))
    return cells, [sheet.title for sheet, score in zip(sheets, scores, strict=True) if score == scores[best]]


def _rows(sheet: Any, size: int, pointed: set[int]) -> Iterator[Row]:
    """Yield the rows that are not blank, and add to `pointed` the columns that have true numbers with decimals."""
    characters = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells = ["" if value is None else str(value) for value in values]
        characters += sum(map(len, cells)) + 16 * len(cells)  # a cell far to the right makes all those before it
        check_workbook(line, characters, size)
        if any(map(str.strip, cells)):
            pointed.update(position for position, value in enumerate(values) if isinstance(value, float))
            yield line, cells


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    for name in archive.namelist():
        if "worksheets/" in name:
            with archive.open(name) as file:
                while chunk := file.read(2**20):
                    if _FORMULA.search(chunk):
                        return True
    return False


def _check_formulas(data: bytes, archive: zipfile.ZipFile, sheet: Any, cells: Cells, positions: dict[str, int]) -> None:
    """Refuse formulas that a program wrote and no spreadsheet has computed. They read as empty, or as 0."""
    is_stale = any(
        b'fullCalcOnLoad="1"' in archive.read(name) for name in archive.namelist() if name.endswith("/workbook.xml")
    )
    blanks = ["", "0"] if is_stale else [""]
    suspects = {name: positions[name] for name, text in cells.columns.items() if pc.any(is_any(text, blanks)).as_py()}
    if not suspects or not _has_formulas(archive):
        return
    first: dict[str, tuple[Any, int]] = {}
    start, computed = int(cells.lines[0]), set()
    pairs = zip(
        sheet.iter_rows(min_row=start), _open(data, formulas=True)[sheet.title].iter_rows(min_row=start), strict=True
    )
    for line, (saved, written) in enumerate(pairs, start=start):
        for name, position in suspects.items():
            if position < len(written) and written[position].data_type == "f":
                value = saved[position].value
                if value is None and saved[position].data_type == "n":  # an empty text has another type
                    raise _not_computed(name, written[position].value, line)
                first.setdefault(name, (written[position].value, line))
                if value != 0 or value is False or not is_stale:
                    computed.add(name)
    for name in sorted(first.keys() - computed):
        raise _not_computed(name, *first[name])


def _not_computed(name: str, formula: Any, line: int) -> InputError:
    return InputError(
        f"{name!r} has formulas with no saved values, such as {str(getattr(formula, 'text', formula))[:60]!r} in line "
        f"{line}. Open the workbook in Excel or LibreOffice, let it recalculate, and save it."
    )
