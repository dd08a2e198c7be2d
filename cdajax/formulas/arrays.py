"""New data for a model that `from_arrays` made: a matrix, or a table with the matrix's columns."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cdajax.errors import InputError, check_names
from cdajax.formulas.column_types import conform, learn_type
from cdajax.formulas.inputs import Inputs, complete_data
from cdajax.formulas.new_table import check_exposure_unit, resolve_sources, some_places
from cdajax.formulas.recipe import Memory, Recipe
from cdajax.models.alignment import check_aligned
from cdajax.models.groupings import by_name, group_parts, is_column, is_slope
from cdajax.models.observations import real_array
from cdajax.tables.frames import Places, as_series, column_names, require_columns, take_columns
from cdajax.tables.levels import LevelFinder
from cdajax.tables.values import as_categories, as_numbers, check_finite
from cdajax.terms import Design, Levels, as_term


def group_columns(recipe: Recipe) -> dict[str, tuple[str, str | None]]:
    """Return the columns in which a table holds each term's labels and covariate: g and x for a slope "x|g"."""
    columns: dict[str, tuple[str, str | None]] = {}
    for name, group in recipe.groups.items():
        covariate, bar, factor = name.rpartition("|")
        columns[name] = (factor, covariate) if group.is_slope and bar else (name, None)
    return columns


def group_types(levels: Mapping[str, list]) -> Memory:
    """Note the type of each group's labels, which a saved fit's plain levels no longer show."""
    return Memory({name: learn_type(as_series(own, f"Group {name!r}")) for name, own in levels.items()})


def _one_per_row(values: Any, what: str, rows: int) -> pd.Series:
    series = as_series(np.asarray(values)[:, 0] if getattr(values, "shape", None) == (rows, 1) else values, what)
    if len(series) != rows:
        raise InputError(f"{what} has {len(series):,} values, but the new data have {rows:,} rows.")
    return series


class NewArrays:
    """The counterpart of `cdajax.formulas.new_table.NewTable`. A matrix is read block by block, and never copied."""

    def __init__(
        self, recipe: Recipe, new: Any, given: Mapping[str, Any], parts: Collection[str], drop_missing: bool
    ) -> None:
        self.recipe = recipe
        table = {str(name): new[name] for name in column_names(new)} if _is_table(new) else {}
        data, places = self._take_predictors(new, table)
        sources = resolve_sources(recipe, given, parts)
        read = [*recipe.names, *sources.values(), *(name for pair in group_columns(recipe).values() for name in pair)]
        own = {f"column {name!r}": table[name] for name in read if isinstance(name, str) and name in table}
        others = {f"`{role}`": source for role, source in sources.items()}
        check_aligned({"the new table": new, **own, **others, **group_parts(given.get("groups"))})
        for name in (source for source in sources.values() if isinstance(source, str)):
            if not table:
                raise InputError(f"A matrix has no column {name!r}. Pass the values, one for each row.")
            data[name] = _one_per_row(take_columns(table, [name])[0][name], repr(name), len(places))
        self._finders = {}
        if "groups" in parts and recipe.groups:
            named = {} if given.get("groups") is None else by_name(given["groups"], next(iter(recipe.groups)))
            groups = {str(name): values for name, values in named.items()}
            check_names("In `groups`, there is no group term", groups, recipe.groups)
            for name, group in recipe.groups.items():
                data |= self._take_group(name, groups.get(name), table, places)
                self._finders[name] = LevelFinder(group.levels)
        self._data, self.places, given = complete_data(data, places, sources, drop_missing)
        self._given = dict(given)
        check_exposure_unit(recipe, self._data, sources)

    def _take_predictors(self, new: Any, table: dict[str, Any]) -> tuple[dict[str, pd.Series], Places]:
        names = list(self.recipe.names)
        self._matrix = None
        if _is_table(new) and (self.recipe.by_name or isinstance(new, Mapping) or table.keys() & set(names)):
            require_columns(names, list(map(str, column_names(new))))
            data, places = take_columns(table, names)
            return data, Places(new.index) if isinstance(new, pd.DataFrame) else places
        is_plain = isinstance(new, np.ndarray) and not np.ma.isMaskedArray(new)
        matrix = new if is_plain else real_array("new", new, may_be_sparse=True)
        if matrix.ndim != 2 or matrix.shape[1] != len(names) or not matrix.shape[0]:
            raise InputError(
                f"The new data have shape {matrix.shape}, but they must have at least one row and the {len(names)} "
                f"columns of `X`: {', '.join(names)}."
            )
        self._matrix = matrix
        return {}, Places(new.index if isinstance(new, pd.DataFrame) else pd.RangeIndex(matrix.shape[0]))

    def _take_group(self, name: str, values: Any, table: dict[str, Any], places: Places) -> dict[str, pd.Series]:
        group, (factor, slope) = self.recipe.groups[name], group_columns(self.recipe)[name]
        labels, covariate = table.get(factor), table.get(slope or "")
        if is_slope(values):
            labels, covariate = values
        elif values is not None:
            labels = values
        if labels is None or (covariate is not None) != group.is_slope:
            form = "(labels, x)" if group.is_slope else "labels"
            raise InputError(
                f"The model has the group term {name!r}. Pass groups={{{name!r}: {form}}}, or leave the group effects "
                "out with group_effects=False (--no-group-effects)."
            )
        labels = _one_per_row(labels, f"Group {name!r}", len(places))
        learnt = self.recipe.memory.columns.get(name) or learn_type(pd.Series(group.levels[0]))  # format 1 has none
        data = {f"labels of {name}": conform(labels, learnt, name, places)}
        if covariate is not None:
            covariate = covariate if is_column(covariate) else np.full(len(places), covariate)
            data[f"slope of {name}"] = _one_per_row(covariate, f"The slope of {name!r}", len(places))
        return data

    def block(self, rows: slice) -> Inputs:
        places = some_places(self.places, rows)

        def numbers(name: str) -> np.ndarray:
            return as_numbers(self._data[name].iloc[rows], name, places)

        if self._matrix is None:
            term = as_term(np.column_stack(list(map(numbers, self.recipe.names))))
        else:
            term = as_term(real_array("new", self._matrix[places.kept], may_be_sparse=True))
            check_finite(term.entries()[1], "new", places)
        groups, unseen = [], {}
        for name, finder in self._finders.items():
            codes, count, unseen[name] = finder.find([as_categories(self._data[f"labels of {name}"].iloc[rows])])
            slope = numbers(f"slope of {name}") if self.recipe.groups[name].is_slope else None
            groups.append(Levels(codes, slope, count=count, name=name, has_scale=True))
        columns = {role: array[rows] for role, array in self._given.items()}
        return Inputs(Design.of(term), self.recipe.names, tuple(groups), unseen, None, columns, places)


def _is_table(new: Any) -> bool:
    return isinstance(new, Mapping) or hasattr(new, "columns")
