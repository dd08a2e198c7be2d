"""A file's design, made as `from_formula` makes it."""

import io

import openpyxl

from cdajax.formulas.parquet import read_training_file
from tests.formulas.designs import written_out


def design_of(formula, path, drop_missing=False, **columns):
    inputs, recipe = read_training_file(formula, path, columns=columns, drop_missing=drop_missing, namespace={})
    return written_out(inputs, recipe=recipe)


def column(*cells):
    """Return a table whose column x has these cells."""
    return "y;x\n" + "".join(f"{row % 2};{cell}\n" for row, cell in enumerate(cells))


def listed(series):
    return series.astype(object).where(series.notna(), None).tolist()


def workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()
