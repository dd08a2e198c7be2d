"""``bym2(area, graph)``: an effect for every area of a table of neighbouring pairs."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from cdajax.errors import InputError, suggest
from cdajax.files.reader import read_table
from cdajax.formulas.fields.base import MOST_IN_FULL, Column, Field, Made
from cdajax.models.structures import Structure
from cdajax.models.structures.areal import bym2
from cdajax.tables.frames import as_series, column_names
from cdajax.tables.levels import LevelFinder
from cdajax.tables.values import as_categories, check_labelled
from cdajax.terms import Levels

_FORM = "Give a table with two columns, and a row for each pair of neighbours."


def _two_columns(name: str, graph: Any) -> list[pd.Series]:
    if isinstance(graph, str | os.PathLike):
        graph = read_table(graph)
    if isinstance(graph, list | tuple | np.ndarray) and all(np.shape(pair) == (2,) for pair in graph):
        graph = dict(enumerate(map(list, zip(*graph, strict=True))))
    if not (isinstance(graph, Mapping) or hasattr(graph, "columns")):
        raise InputError(f"The graph of {name} is a {type(graph).__name__} that does not hold pairs. {_FORM}")
    if len(names := column_names(graph)) != 2:
        raise InputError(f"The graph of {name} has {len(names)} columns. {_FORM}")
    columns = [as_series(graph[own], f"Column {own!r} of the graph") for own in names]
    if len(columns[0]) != len(columns[1]):
        raise InputError(f"The columns of the graph of {name} differ in length. {_FORM}")
    return columns


@dataclass(frozen=True)
class Areas(Field):
    """The `areas` of the graph, whether or not any row is in them. One that has no neighbour is an island."""

    name: str
    areas: list
    columns = {"area": "label"}

    @classmethod
    def learn(cls, name: str, area: Column, graph: Any) -> tuple[Self, list[Structure]]:  # type: ignore[override]
        ends = _two_columns(name, graph)
        is_given = np.concatenate([end.notna() for end in ends])
        labels = as_categories(as_series(pd.concat([end.dropna().astype(object) for end in ends]), "The graph"))
        codes = np.full(len(is_given), -1)
        codes[is_given] = labels.codes
        pairs = np.unique(np.sort(codes.reshape(2, -1).T), axis=0)
        pairs, areas = pairs[(pairs[:, 0] >= 0) & (pairs[:, 0] != pairs[:, 1])], labels.categories.tolist()
        if not len(pairs):
            raise InputError(f"The graph of {name} has no pair of neighbours. Add them, or write (1|{area.name}).")
        if len(areas) > MOST_IN_FULL:
            raise InputError(
                f"The graph of {name} has {len(areas):,} areas, and the limit is {MOST_IN_FULL:,}. Use larger areas, "
                f"or independent effects: (1|{area.name})."
            )
        field = cls(name, [int(each) if isinstance(each, float) and each.is_integer() else each for each in areas])
        field.make(area)
        return field, list(bym2(name, len(areas), pairs))

    def make(self, area: Column) -> Made:  # type: ignore[override]
        labels = as_categories(area.values)
        check_labelled(labels, area.name, area.places)
        codes, _, unseen = LevelFinder([self.areas]).find([labels])
        if unseen:
            raise InputError(
                f"{area.cell(codes >= len(self.areas))}, an area that the graph of {self.name} lacks "
                f"({len(unseen):,} in all). {suggest(unseen[0][0], self.areas, most=5)} Correct it, or fit with a "
                "graph that has it. List an area with no neighbours as its own neighbour."
            )
        return Made(Levels(codes, count=len(self.areas), name=self.name, has_scale=True))

    def labels(self) -> list:
        return self.areas
