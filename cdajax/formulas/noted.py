"""The columns of a table that came from a file, in the form that a formula's use of each calls for."""

import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

from cdajax.errors import InputError
from cdajax.formulas.language.formula import Formula
from cdajax.formulas.language.syntax import Node, operands
from cdajax.formulas.language.uses import Use, uses_of
from cdajax.formulas.recipe import ColumnType
from cdajax.tables.notes import Note, is_from_a_file, notes_of, spelt
from cdajax.tables.totals import warn_of_totals
from cdajax.tables.values import are_few_amounts

_AS_LABELS = {"label", "match"}


def column_uses(parsed: Formula, columns: Mapping[str, Any]) -> dict[str, set[Use]]:
    """Return the formula's uses of each name, with those of `columns`: the trials, weights, offset and exposure."""
    uses = uses_of(parsed)
    for name in columns.values():
        if isinstance(name, str):
            uses.setdefault(name, set()).add("quantity")
    return uses


def _check_doubt(column: pd.Series, note: Note) -> None:
    if note.doubt and column.dtype.kind == "O" and (column.astype("string").str.strip() == note.doubt[0]).any():
        raise InputError(note.doubt[1])


def _as_codes(column: pd.Series, codes: Mapping[str, float]) -> pd.Series:
    if not isinstance(column.dtype, pd.CategoricalDtype) or not set(column.cat.categories) <= codes.keys():
        return column
    return column.map(codes, na_action="ignore").astype(float)


def _kept_apart(name: str, column: pd.Series, note: Note, uses: set[Use]) -> pd.Series:
    """Return numbers as they are written, since two spellings of one are different labels."""
    first, second = note.alike or ("", "")
    both, text = f"{name!r} has both {first!r} and {second!r}", spelt(column, str(note.spellings))
    if text is None:
        cure = "To keep them apart, pass the file's path, or keep the index and the column as read_table gave them."
    elif uses - _AS_LABELS - {"quantity", "term"} or (uses - _AS_LABELS and text.str.contains(",").any()):
        cure = f"To keep them apart, write as.numeric({name}) where it is a number, and give it decimal points."
    else:
        warnings.warn(
            f"{both}, which were kept as different levels. If they mean the same, spell them alike.", stacklevel=6
        )
        return text
    warnings.warn(f"{both} in its file, which were taken for one level. {cure}", stacklevel=6)
    return column


def _for_training(name: str, column: pd.Series, note: Note, uses: set[Use], quoted: set[str]) -> pd.Series:
    """`quoted` holds the formula's texts. One that is a date as the file writes it means that label."""
    if note.spellings and column.dtype.kind == "M" and uses <= _AS_LABELS and quoted:
        text = spelt(column, note.spellings)
        if text is not None and text.isin(quoted).any():
            return text
    if note.alike and uses & _AS_LABELS and column.dtype.kind in "if":
        return _kept_apart(name, column, note, uses)
    if note.spellings and column.dtype.kind == "m" and uses <= {*_AS_LABELS, "term"}:
        text = spelt(column, note.spellings)
        if text is not None and (uses <= _AS_LABELS or are_few_amounts(text)):
            return text
    if uses <= _AS_LABELS:
        if note.is_days and uses == {"label"} and column.dtype.kind == "M":
            days = column.astype("category")  # so that a level is named 2024-12-31, without a time
            if days.cat.categories.is_normalized:
                return days.cat.rename_categories(days.cat.categories.date)
        return column
    if uses - _AS_LABELS != {"other"}:
        _check_doubt(column, note)
    if note.caution and column.dtype.kind in "ifmM":
        warnings.warn(note.caution, stacklevel=5)
    if note.codes:
        says_which = {label.lower() for label in note.codes} <= {"yes", "no", "true", "false"}
        if uses == {"quantity"} or (uses == {"outcome"} and set(note.codes.values()) <= {0, 1} and not says_which):
            return _as_codes(column, note.codes)
    return column


def _for_new_rows(name: str, column: pd.Series, note: Note, kind: str) -> pd.Series:
    if kind == "text" and note.spellings and (text := spelt(column, note.spellings)) is not None:
        return text
    if kind == "number" and note.codes:
        return _as_codes(column, note.codes)
    if kind != "text":
        _check_doubt(column, note)
    if note.caution and column.dtype.kind in "mM":
        warnings.warn(note.caution, stacklevel=5)
    return column


def _replaced(frame: Any, columns: Mapping[str, pd.Series]) -> Any:
    if columns:
        frame = frame.copy(deep=False)
        for name, column in columns.items():
            frame[name] = column
    return frame


def as_used(frame: Any, parsed: Formula, columns: Mapping[str, Any]) -> Any:
    """Return a training table with each column as the formula needs it. Any table but `read_table`'s is left alone."""
    notes, uses = notes_of(frame), column_uses(parsed, columns)
    if not is_from_a_file(frame):  # whose reader has looked already
        warn_of_totals(frame, uses)
    quoted = {text for node in parsed.expressions() for text in _texts_in(node)}
    return _replaced(
        frame, {own: _for_training(own, frame[own], notes[own], uses[own], quoted) for own in uses if own in notes}
    )


def _texts_in(node: Node) -> list[str]:
    own = getattr(getattr(node, "level", None) or node, "value", None)
    return [own] if isinstance(own, str) else [text for operand in operands(node) for text in _texts_in(operand)]


def spelt_numbers(frame: Any) -> set[str]:
    """Return the columns that are numbers as a term, even where `as_used` makes them text to keep labels apart."""
    return {name for name, note in notes_of(frame).items() if note.alike and frame[name].dtype.kind in "if"}


def as_trained(frame: Any, types: Mapping[str, ColumnType]) -> Any:
    """Return a new table with each column as it was used in training."""
    notes = {name: note for name, note in notes_of(frame).items() if name in types}
    return _replaced(frame, {own: _for_new_rows(own, frame[own], note, types[own].kind) for own, note in notes.items()})
