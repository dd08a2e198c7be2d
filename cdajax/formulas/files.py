"""A file to fit or to predict for, read with what the formula or the recipe says about its columns."""

import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cdajax.files.reader import read_file
from cdajax.formulas.arrays import group_columns
from cdajax.formulas.language.formula import Formula
from cdajax.formulas.new_table import resolve_sources, table_columns
from cdajax.formulas.recipe import Recipe
from cdajax.tables.frames import as_series, is_text


def used_columns(parsed: Formula, columns: Mapping[str, Any]) -> set[str]:
    """Return the names that a formula reads, and those among the values of `columns`."""
    return {*parsed.names(), *(value for value in columns.values() if isinstance(value, str))}


def read_model_table(
    path: Path, parsed: Formula, columns: Mapping[str, Any], namespace: Collection[str] = (), **options: Any
) -> pd.DataFrame:
    """Return the columns that a model needs. `options` are `read_table`'s.

    Labels such as 1.1 and 1.10, which are one number, stay as they are written.
    """
    # A name in the caller's scope may or may not be a column too, and only the whole header can tell.
    is_clear = not any(name.split(".")[0] in namespace for name in parsed.names())
    frame, cells = read_file(path, used_columns(parsed, columns) if is_clear else None, **options)
    for name in sorted(parsed.label_names() & cells.keys() - {own for own in columns.values() if isinstance(own, str)}):
        if frame[name].dtype.kind == "f":
            written = as_series(cells[name].to_pandas(), repr(name)).set_axis(frame.index).where(frame[name].notna())
            spellings = frame[name].set_axis(written)[~written.duplicated().to_numpy()]
            alike = spellings[spellings.duplicated(keep=False) & (spellings % 1 > 0)].sort_values(kind="stable")
            if len(alike):
                frame[name] = written
                warnings.warn(
                    f"{name!r} has both {alike.index[0]!r} and {alike.index[1]!r}, which were kept as different "
                    "levels. If they mean the same, spell them alike.",
                    stacklevel=4,
                )
    return frame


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
