"""A design from a large Parquet file, made a block of rows at a time so that the table is never in memory.

Each block is evaluated together with a few *exemplars*, rows that show every level, so all blocks get the same columns.
That is right only for a formula whose terms look at one row at a time. Any other formula, and any fault in the data,
is left to the reading of whole columns, which also words the errors.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cdajax.errors import InputError
from cdajax.files.cells.columns import holds_times
from cdajax.files.formats.parquet import Parquet
from cdajax.files.reader import as_frame, open_parquet, reading_errors
from cdajax.formulas.files import read_model_table, used_columns
from cdajax.formulas.inputs import Inputs
from cdajax.formulas.language.field_calls import fields_replaced
from cdajax.formulas.language.formula import Formula, parse_formula
from cdajax.formulas.language.syntax import names_in
from cdajax.formulas.recipe import LeftOut, Memory, Recipe
from cdajax.formulas.training import read_training
from cdajax.tables.frames import Places
from cdajax.tables.limits import MAX_LEVELS, check_size
from cdajax.terms import map_rows, row_arrays

BLOCK_ROWS = 2**20


def _blocks(file: Parquet, names: dict[str, str], width: int = 1) -> Iterator[pd.DataFrame]:
    for block in file.blocks(names, max(BLOCK_ROWS // -(-width // 8), 1)):
        if any(map(holds_times, block.columns.values())):
            raise InputError("Dates that are stored as text are read by the whole column.")
        yield as_frame(block)


def _joined(first: pd.DataFrame | None, block: pd.DataFrame) -> pd.DataFrame:
    frame = pd.concat([first, block], ignore_index=True)
    frame.attrs = block.attrs
    return frame


def _grouping_columns(parsed: Formula, names: set[str]) -> list[list[str]]:
    factors = dict.fromkeys(bar.factor for bar in parsed.bars)
    used = [{name for label in factor for name in names_in(parsed.variables[label])} for factor in factors]
    return [sorted(each & names) for each in used]


def _find_exemplars(file: Parquet, names: dict[str, str], groupings: list[list[str]]) -> Any:
    """Return complete rows that show each value of each column with few enough values to be a factor.

    They show each level of each grouping too. If that takes more than a block of rows, the result is None.
    """
    found, few = None, None
    for block in _blocks(file, names):
        found = _joined(found, block.dropna())
        is_first = {name: ~found[name].duplicated().to_numpy() for name in (found.columns if few is None else few)}
        few = [name for name, flags in is_first.items() if flags.sum() <= MAX_LEVELS]
        firsts = [is_first[name] for name in few]
        firsts += [~found.duplicated(found.columns.intersection(grouping)).to_numpy() for grouping in groupings]
        found = found[np.any([np.arange(len(found)) < MAX_LEVELS, *firsts], axis=0)]
        if len(found) > BLOCK_ROWS:
            return None
    return found


def _is_row_by_row(memory: Memory, namespace: Mapping[str, Any]) -> bool:
    return not (memory.transforms or memory.obstacles or memory.constants.keys() - namespace.keys())


def _stream(
    formula: str, parsed: Formula, file: Parquet, names: dict[str, str], **keywords: Any
) -> tuple[Inputs, Recipe] | None:
    num_rows, missing = file.num_rows, Counter[str]()
    exemplars = _find_exemplars(file, names, _grouping_columns(parsed, set(names)))
    if exemplars is None:
        return None
    first, recipe = read_training(formula, exemplars, **keywords)
    width = sum(array[0].size for array in row_arrays(first.design))
    check_size(num_rows, len(first.names), "The design matrix", stored=width)

    def long_parts(inputs: Inputs) -> tuple:
        return inputs.design, inputs.groups, inputs.y, inputs.columns

    whole = map_rows(lambda array: np.empty((num_rows, *array.shape[1:]), array.dtype), long_parts(first))
    is_kept, read, filled, own = np.zeros(num_rows, bool), 0, 0, slice(len(first.y), None)
    for block in _blocks(file, names, width):
        part, learnt = read_training(formula, _joined(exemplars, block), **keywords)
        if (part.names, part.levels) != (first.names, first.levels):
            return None
        if not _is_row_by_row(learnt.memory, keywords["namespace"]):
            return None
        count, kept = len(part.y[own]), part.place.kept
        for target, piece in zip(row_arrays(whole), row_arrays(long_parts(part)), strict=True):
            target[filled : filled + count] = piece[own]
        is_kept[slice(read, read + count) if kept is None else kept[own] - len(exemplars) + read] = True
        missing.update(learnt.left_out.by_column)
        read, filled = read + len(block), filled + count

    design, groups, y, columns = map_rows(lambda array: array[:filled], whole)
    place = Places(pd.RangeIndex(num_rows), None if filled == num_rows else np.flatnonzero(is_kept))
    return Inputs(design, first.names, groups, first.levels, y, columns, place, first.structures), replace(
        recipe, left_out=LeftOut(num_rows - filled, dict(missing))
    )


def read_training_file(formula: str, frame: Any, **keywords: Any) -> tuple[Inputs, Recipe]:
    """Return what `read_training` gives for the table in the file `frame`."""
    path, columns = Path(frame).expanduser(), keywords["columns"]
    parsed = parse_formula(formula, fields_replaced(keywords["namespace"]))
    with reading_errors(frame):
        file = open_parquet(path)
    if (
        file
        and file.num_rows > BLOCK_ROWS
        and not parsed.fields
        and not any(np.ndim(value) for value in columns.values())
    ):
        with suppress(InputError), reading_errors(frame):
            names, _ = file.choose(sorted(used_columns(parsed, columns) & file.names))
            if names and (found := _stream(formula, parsed, file, names, **keywords)):
                return found
    return read_training(formula, read_model_table(path, parsed, columns, keywords["namespace"]), **keywords)
