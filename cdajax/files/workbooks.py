"""The cells of an Excel workbook. Formulas are never run: their last saved values are read."""

import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from cdajax.errors import InputError
from cdajax.files.layout import HEAD_ROWS, Cells, Row, collect, find_header, locate_columns, names_found
from cdajax.tables.limits import check_file_size


def read_workbook(data: bytes, wanted: list[str] | None) -> Cells:
    """Return the cells of the first visible sheet that has the wanted columns."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            cells, sheets = _read(data, wanted)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises errors of many kinds
        raise InputError(f"It is not a readable .xlsx workbook ({error}). Unpack it or save it again.") from error
    if len(sheets) > 1:
        warnings.warn(
            f"The sheets {', '.join(map(repr, sheets))} could each be the table, and the first was read. "
            "To use another, move it to the front.",
            stacklevel=2,
        )
    return cells


def _read(data: bytes, wanted: list[str] | None) -> tuple[Cells, list[str]]:
    import openpyxl  # slow to import, and seldom needed

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_file_size(sum(member.file_size for member in archive.infolist()))
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    heads = [list(itertools.islice(_rows(sheet), HEAD_ROWS)) for sheet in sheets]
    scores = [max((names_found(cells, wanted) for _, cells in head), default=-1) for head in heads]
    best = scores.index(max(scores))
    place = find_header(heads[best], wanted)
    positions = locate_columns(heads[best][place][1], wanted)
    sample = [cells for _, cells in heads[best][place + 1 :]]
    cells = collect(itertools.islice(_rows(sheets[best]), place + 1, None), positions, sample)
    return cells, [sheet.title for sheet, score in zip(sheets, scores, strict=True) if score == scores[best]]


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record them wrongly, which would cut the table short
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells = [_text(value) for value in values]
        if "".join(cells).strip():
            yield line, cells


def _text(value: object) -> str:
    text = "" if value is None else str(value)
    # A true number such as 1.234 gets a fourth decimal, so that its point cannot be taken for a thousands separator.
    return f"{text}0" if isinstance(value, float) and text[-4:-3] == "." and text[-3:].isdigit() else text
