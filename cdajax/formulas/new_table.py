"""Applying a model's recipe to a new table, a block of rows at a time."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cdajax.errors import InputError
from cdajax.formulas.column_types import conform
from cdajax.formulas.inputs import Inputs, assemble, complete_data, has_durations
from cdajax.formulas.language.formula import Formula, parse_formula
from cdajax.formulas.language.replayer import Replayer, columns_needed
from cdajax.formulas.noted import as_trained
from cdajax.formulas.recipe import Recipe
from cdajax.models.alignment import check_aligned
from cdajax.tables.frames import Places, column_names, indexed_part, take_columns
from cdajax.tables.levels import LevelFinder


def resolve_sources(recipe: Recipe, given: Mapping[str, Any], parts: Collection[str]) -> dict[str, Any]:
    """Return where the offset, the exposure and the trials, if wanted, are: as `given`, or as in training."""
    sources = {}
    for role in ("offset", "exposure", *["trials"] * ("trials" in parts)):
        source = recipe.sources.get(role) if given.get(role) is None else given[role]
        if source is not None:
            sources[role] = source
        elif role in recipe.sources:
            raise InputError(
                f"The model was fitted with an array as `{role}`, so the new data need their own. Pass `{role}` "
                f"(--{role}): the name of a column, one number, or in Python a value for each row."
            )
    return sources


def check_exposure_unit(recipe: Recipe, data: Mapping[str, pd.Series], sources: Mapping[str, Any]) -> None:
    if has_durations(data, sources) and not recipe.exposure_in_days:
        raise InputError(
            "The new exposure is a duration, but the model was fitted on numbers, whose unit it cannot know. Give "
            "numbers in that unit, such as duration / pd.Timedelta(days=365.25) for years."
        )


def _wanted_formula(recipe: Recipe, sources: Mapping[str, Any], parts: Collection[str]) -> Formula:
    """Return the formula without what is not wanted, so that its columns need not be there."""
    parsed = parse_formula(str(recipe.formula), recipe.memory.borrowed)
    if "trials" not in parts or "trials" in sources:
        parsed = replace(parsed, trials=None, failures=None)
    if parsed.failures is None:  # cbind needs the outcome for its trials
        parsed = replace(parsed, response=None)
    if "groups" in parts:
        return parsed
    grouped = {(":".join(bar.factor),) for bar in parsed.bars}
    made = {(name,) for name in recipe.groups} - grouped  # terms with a scale that functions make
    fields = {name: call for name, call in parsed.fields.items() if not call.kind.is_group_effect}
    return replace(parsed, bars=[], fields=fields, terms=[term for term in parsed.terms if term not in made])


def table_columns(recipe: Recipe, given: Mapping[str, Any], parts: Collection[str]) -> list[str]:
    """Return the names of the columns that a `NewTable` with these arguments reads."""
    sources = resolve_sources(recipe, given, parts)
    names = columns_needed(_wanted_formula(recipe, sources, parts).expressions(), recipe.memory)
    return list(dict.fromkeys([*names, *(source for source in sources.values() if isinstance(source, str))]))


def some_places(places: Places, rows: slice) -> Places:
    kept = np.arange(*rows.indices(len(places))) if places.kept is None else places.kept[rows]
    return Places(places.table_index, kept)


class NewTable:
    """A table, typed as the training data were, from which a formula's terms are made block by block.

    Parameters
    ----------
    given
        The trials, offset or exposure, where they are not to be found as in training.
    parts
        Which of "groups" and "trials" are wanted, besides the fixed effects, the offset and the exposure.
    """

    def __init__(
        self, recipe: Recipe, frame: Any, given: Mapping[str, Any], parts: Collection[str], drop_missing: bool
    ) -> None:
        sources = resolve_sources(recipe, given, parts)
        self.recipe, self._parsed = recipe, _wanted_formula(recipe, sources, parts)
        wanted, frame = table_columns(recipe, given, parts), as_trained(frame, recipe.memory.columns)
        data, places = take_columns(frame, wanted) if wanted else ({}, _count_rows(frame))
        others = {f"`{role}`": source for role, source in sources.items()}
        check_aligned({"the new table": indexed_part(frame, wanted), **others})
        for name in data.keys() & recipe.memory.columns.keys():
            data[name] = conform(data[name], recipe.memory.columns[name], name, places)
        self._data, self.places, self._given = complete_data(data, places, sources, drop_missing)
        check_exposure_unit(recipe, self._data, sources)
        self._finders = {name: LevelFinder(own.levels) for name, own in recipe.groups.items() if self._parsed.bars}

    def block(self, rows: slice) -> Inputs:
        data = {name: column.iloc[rows].reset_index(drop=True) for name, column in self._data.items()}
        replayer = Replayer(data, some_places(self.places, rows), self.recipe.memory, self._finders)
        inputs = assemble(self._parsed, replayer, {role: array[rows] for role, array in self._given.items()})
        if len(inputs.names) != len(self.recipe.names):
            raise InputError(
                f"The formula gives {len(inputs.names)} columns for the new data, but gave {len(self.recipe.names)} in "
                "training. Make each of its functions return the same columns for any rows."
            )
        return inputs


def _count_rows(frame: Any) -> Places:
    """Find the rows of a table of which no column is needed."""
    names = column_names(frame)
    if isinstance(frame, pd.DataFrame) and len(frame):
        return Places(frame.index)
    return take_columns(frame, names[:1])[1]
