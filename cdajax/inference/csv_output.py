"""Predictions as a CSV file, written a block of rows at a time."""

import csv
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cdajax.errors import as_spreadsheet_text
from cdajax.inference.predictions import STATISTICS, predicted_blocks, summarise
from cdajax.inference.predictor import Predictor
from cdajax.inference.sources import NewRows
from cdajax.runtime.paths import replacing
from cdajax.tables.levels import as_number

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def _as_cell(text: str) -> str | int | float:
    """Return an id as a number if writing that gives the same text. No number is a formula, so none needs a guard."""
    if not _NUMBER.fullmatch(text):
        return as_spreadsheet_text(text)
    number = as_number(text)
    return number if number is not None and str(number) == text else text


def _as_cells(column: pd.Series) -> np.ndarray:
    return np.array(["" if pd.isna(cell) else _as_cell(str(cell)) for cell in column.tolist()], object)


def write_predictions(
    path: Path,
    predictor: Predictor,
    rows: NewRows,
    kind: str,
    interval: float,
    draws: int,
    ids: Mapping[str, pd.Series],
) -> None:
    """Write each row's position, its `ids`, its `STATISTICS` and `draws` evenly spaced draws."""
    chosen = np.arange(draws) * predictor.count // max(draws, 1)
    own = ["row", *STATISTICS, *(f"draw_{number}" for number in range(draws))]
    names = [as_spreadsheet_text(f"{name}_id" if name in own else name) for name in ids]
    # Quoted, an id stays one cell in a spreadsheet that cuts lines at semicolons or tabs.
    style: dict[str, Any] = {"quoting": csv.QUOTE_NONNUMERIC if ids else csv.QUOTE_MINIMAL, "lineterminator": "\n"}
    with replacing(path, makes_folder=True) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        for some, values in predicted_blocks(predictor, rows, kind):
            positions = rows.positions[some]
            labels = [_as_cells(column.iloc[positions]) for column in ids.values()]
            columns = [positions, *labels, *summarise(values, interval).T, *values[:, chosen].T]
            header = [own[0], *names, *own[1:]] if some.start == 0 else False
            pd.DataFrame(dict(enumerate(columns))).to_csv(file, header=header, index=False, **style)
