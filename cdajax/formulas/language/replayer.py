"""Evaluating a formula on new data, with only what was noted from the training data."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulae.categorical import Treatment

from cdajax.errors import InputError, suggest
from cdajax.formulas.fields.base import Column, Field
from cdajax.formulas.language.evaluator import Evaluator
from cdajax.formulas.language.factors import CONTRASTS, NEW_FACTORS, Factor
from cdajax.formulas.language.field_calls import FieldCall
from cdajax.formulas.language.functions import BUILT_IN, NUMPY
from cdajax.formulas.language.syntax import CONSTANTS, Node, callee_of, is_switch, name_of, operands, spell
from cdajax.formulas.recipe import Memory
from cdajax.tables.frames import Places
from cdajax.tables.levels import LevelFinder
from cdajax.tables.values import as_categories, as_numbers, check_labelled, is_numeric


def columns_needed(nodes: Iterable[Node], memory: Memory) -> list[str]:
    """Return the columns that `nodes` read from new data, or raise an error if one cannot be repeated there."""
    columns: list[str] = []
    stack = list(nodes)[::-1]
    while stack:
        node = stack.pop()
        name = name_of(node)
        if name in memory.columns:
            columns.append(name)
            continue
        label = spell(node) if callee_of(node) else name
        if label in memory.constants:
            continue
        if label in memory.obstacles:
            raise InputError(
                f"The model cannot predict for new data, because {label} {memory.obstacles[label]}. Compute that term "
                "as a column of both tables, and fit again. Transforms such as scale(x) and bs(x, df=4), and summaries "
                "such as np.mean(x), are remembered."
            )
        own = callee_of(node) or name
        if own in memory.borrowed and memory.borrowed[own] is None:
            raise InputError(
                f"The formula uses {own!r}, and a saved fit holds no code. If you trust the formula, supply it in "
                f"Python: cdajax.load(folder, namespace={{{own!r}: ...}})."
            )
        switches = [argument.value for argument in getattr(node, "args", ()) if is_switch(argument)]
        stack += [operand for operand in operands(node)[::-1] if not any(operand is own for own in switches)]
    return list(dict.fromkeys(columns))


class Replayer(Evaluator):
    """An evaluator that learns nothing. It looks names up whole, so a saved formula cannot leave its scope."""

    expects_every_level = False

    def __init__(
        self, columns: Mapping[str, pd.Series], places: Places, memory: Memory, finders: Mapping[str, LevelFinder]
    ) -> None:
        super().__init__(columns, places, memory)
        self._finders = finders
        self._values = {**CONSTANTS, **CONTRASTS, **NUMPY, **memory.borrowed, **memory.constants}
        self._functions = {**BUILT_IN, **NEW_FACTORS, **NUMPY, **memory.borrowed}

    def group_levels(self, name: str, factors: list[pd.Categorical], is_slope: bool) -> tuple[np.ndarray, int, list]:
        return self._finders[name].find(factors)

    def _field(self, name: str, call: FieldCall, columns: dict[str, Column]) -> Field:
        return self.memory.fields[name]

    def _variable(self, node: Node, value: Factor | pd.Series | np.ndarray) -> Factor | np.ndarray:
        name = spell(node)
        if name in self.memory.factors:
            if isinstance(value, Factor):
                return Factor(self._known_levels(value.labels, name), value.contrast)
            return Factor(self._known_levels(as_categories(self._column(node)), name), Treatment())
        if isinstance(value, Factor):
            raise InputError(f"{name!r} gives categories, but it gave numbers for the training data.")
        if isinstance(value, pd.Series) and not is_numeric(value):
            return as_numbers(value, name, self.places)
        return self._finite(value, node)

    def _known_levels(self, labels: pd.Categorical, name: str) -> pd.Categorical:
        check_labelled(labels, name, self.places)
        levels = self.memory.factors[name]
        codes, _, unseen = LevelFinder([levels]).find([labels])
        if unseen:
            row = int((codes >= len(levels)).argmax())
            raise InputError(
                f"{name!r} has the level {str(labels[row])!r} in {self.places(row)}, which the training data did not "
                f"have, so there is no coefficient for it. {suggest(labels[row], levels)} Correct or remove such rows; "
                "only a group term, such as (1|g), can predict for new levels."
            )
        return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object, tupleize_cols=False))

    def _value(self, name: str) -> Any:
        if name not in self._values:
            raise ValueError(f"{name!r} is not among the values that the fit remembers")
        return self._values[name]

    def _function(self, name: str) -> Any:
        if name not in self._functions:
            raise ValueError(f"{name!r} is not among the functions that a saved fit may call")
        return self._functions[name]

    def _call(self, node: Node) -> Any:
        label = spell(node)
        return self.memory.constants[label] if label in self.memory.constants else super()._call(node)

    def _transform(self, node: Node, kind: type, arguments: list, keywords: dict[str, Any]) -> Any:
        state, inputs, outputs = self.memory.transforms[spell(node)]
        transform = kind()
        vars(transform).update(copy.deepcopy(state))
        if inputs is not None and outputs is not None:
            again = np.asarray(transform(pd.Series(inputs), *arguments[1:], **keywords), np.float64)
            if again.shape != outputs.shape or not np.allclose(again, outputs, 1e-8, 1e-10, equal_nan=True):
                raise ValueError(
                    "it no longer gives what it gave for the training data. Install the version of formulae that the "
                    "fit was made with, or fit again"
                )
        return transform(*arguments, **keywords)
