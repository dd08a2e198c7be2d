"""A file of new data, read so that the columns which held labels in training hold labels again."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cdajax.tables.files import read_file
from cdajax.tables.frames import as_series, is_text
from cdajax.tables.new_arrays import group_columns
from cdajax.tables.new_rows import resolve_sources, table_columns
from cdajax.tables.recipe import Recipe


def _columns(recipe: Recipe, given: Mapping[str, Any], parts: Collection[str]) -> tuple[list[str], list[str]]:
    """Return the columns that a prediction reads, and those of them that held text."""
    if recipe.formula is not None:
        wanted, types = table_columns(recipe, given, parts), recipe.memory.columns
        return wanted, [name for name in wanted if name in types and types[name].kind == "text"]
    groups = group_columns(recipe) if "groups" in parts else {}
    others = [*resolve_sources(recipe, given, parts).values(), *(name for pair in groups.values() for name in pair)]
    texts = [factor for name, (factor, _) in groups.items() if isinstance(recipe.groups[name].levels[0][0], str)]
    return [*recipe.names, *(name for name in others if isinstance(name, str))], texts


def read_new_table(
    path: Path, recipe: Recipe, given: Mapping[str, Any], parts: Collection[str], ids: list[str], **options: Any
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """Return the columns that a prediction needs, and the `ids` as they are written. `options` are `read_table`'s.

    On its own, a file in which a column of labels happens to hold only 1.10, TRUE or NA would get another type.
    """
    wanted, texts = _columns(recipe, given, parts)
    frame, cells = read_file(path, {*wanted, *ids}, **options)
    written = {name: frame[name].reset_index(drop=True) for name in (*texts, *ids)}
    retyped = [name for name, column in written.items() if not is_text(column) or column.isna().any()]
    written |= {name: as_series(cells[name].to_pandas(), repr(name)) for name in retyped if name in cells}
    for name in texts:
        frame[name] = written[name].array
    return frame, {name: written[name] for name in ids}
