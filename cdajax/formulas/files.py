"""A file to fit or to predict for, read with what the formula or the recipe says about its columns."""

import re
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cdajax.files.cells.columns import Expected
from cdajax.files.cells.missing import WRITTEN_WORDS
from cdajax.files.formats.layout import Perhaps
from cdajax.files.reader import read_file
from cdajax.formulas.arrays import group_columns
from cdajax.formulas.language.formula import Formula, parse_formula
from cdajax.formulas.language.syntax import CONSTANTS
from cdajax.formulas.new_table import resolve_sources, table_columns
from cdajax.formulas.noted import column_uses
from cdajax.formulas.recipe import Recipe
from cdajax.tables.frames import as_series
from cdajax.tables.notes import notes_of


def used_columns(parsed: Formula, columns: Mapping[str, Any]) -> set[str]:
    """Return the names that a formula reads, and those among the values of `columns`."""
    return {*parsed.names(), *(value for value in columns.values() if isinstance(value, str))}


def _label_columns(parsed: Formula) -> set[str]:
    return {name for name, uses in column_uses(parsed, {}).items() if uses & {"label", "match"}}


def read_model_table(
    path: Path, parsed: Formula, columns: Mapping[str, Any], namespace: Collection[str] = (), **options: Any
) -> pd.DataFrame:
    """Return the columns that a model needs. `options` are `read_table`'s."""
    # A name in the caller's scope may or may not be a column too, and only the header can tell.
    optional = {name for name in parsed.names() if {name, name.split(".")[0]} & {*namespace, *CONSTANTS}}
    wanted = [Perhaps(name) if name in optional else name for name in used_columns(parsed, columns)]
    return read_file(path, wanted, Expected(_label_columns(parsed)), **options)[0]


def _columns(recipe: Recipe, given: Mapping[str, Any], parts: Collection[str]) -> tuple[list[str], list[str]]:
    """Return the columns that a prediction reads, and those of them that held text."""
    if recipe.formula is not None:
        wanted, types = table_columns(recipe, given, parts), recipe.memory.columns
        return wanted, [name for name in wanted if name in types and types[name].kind == "text"]
    groups = group_columns(recipe) if "groups" in parts else {}
    others = [*resolve_sources(recipe, given, parts).values(), *(name for pair in groups.values() for name in pair)]
    texts = [factor for name, (factor, _) in groups.items() if isinstance(recipe.groups[name].levels[0][0], str)]
    return [*recipe.names, *(name for name in others if isinstance(name, str))], texts


def _known_labels(recipe: Recipe, name: str) -> set[str]:
    """Return the labels that a column had in training, as far as the recipe shows them."""
    terms = {**recipe.memory.factors, **{own: sum(group.levels, []) for own, group in recipe.groups.items()}}
    levels = [own for term, own in terms.items() if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", term)]
    quoted = [word for word in WRITTEN_WORDS if re.search(f"[\"']{re.escape(word)}[\"']", recipe.formula or "")]
    return {level for own in (*levels, quoted) for level in own if isinstance(level, str)}


def read_new_table(
    path: Path, recipe: Recipe, given: Mapping[str, Any], parts: Collection[str], ids: list[str], **options: Any
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """Return the columns that a prediction needs, and the `ids` as they are written. `options` are `read_table`'s.

    On its own, a file in which a column of labels happens to hold only 1.10, TRUE or NA would get another type.
    """
    wanted, texts = _columns(recipe, given, parts)
    labels = _label_columns(parse_formula(recipe.formula, recipe.memory.borrowed)) if recipe.formula else set()
    known = dict.fromkeys(set(ids) - set(wanted), WRITTEN_WORDS) | {own: _known_labels(recipe, own) for own in texts}
    frame, cells = read_file(path, {*wanted, *ids}, Expected(labels, known), **options)
    notes, written = notes_of(frame), {}
    for name in sorted(labels & notes.keys()):
        if alike := notes[name].alike:
            warnings.warn(
                f"{name!r} has both {alike[0]!r} and {alike[1]!r}. It held numbers in training, so they are one level.",
                stacklevel=2,
            )
    for name in ids:
        column = as_series(cells[name].to_pandas(), repr(name)) if name in cells else frame[name].reset_index(drop=True)
        written[name] = column.dt.date if column.dtype.kind == "M" and name in notes and notes[name].is_days else column
    return frame, written
