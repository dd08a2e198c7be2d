"""Evaluating a formula on the training data, while noting all that new data will need."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulae.categorical import Treatment
from formulae.expr import Call

from cdajax.errors import InputError
from cdajax.formulas.json_form import is_storable
from cdajax.formulas.language.evaluator import Evaluator
from cdajax.formulas.language.functions import BUILT_IN, FACTORS, NUMPY, RESERVED, BinaryCoding, Factor
from cdajax.formulas.language.syntax import Node, names_in, spell
from cdajax.formulas.recipe import Fitted, GroupLevels, Memory
from cdajax.tables.frames import Places, is_text
from cdajax.tables.levels import combine
from cdajax.tables.values import as_categories, check_labelled, check_not_numbers, has_stray_words, is_numeric
from cdajax.terms import Term

_TRIED_ROWS = 64
_ARRAYS = (pd.Series, pd.DataFrame, pd.api.extensions.ExtensionArray, np.ndarray, Factor, Term)
_NEVER_TRIED = (*FACTORS.values(), BUILT_IN["I"], BUILT_IN["c"])


class Learner(Evaluator):
    """An evaluator that fills a `Memory`."""

    def __init__(self, columns: Mapping[str, pd.Series], places: Places, namespace: Mapping[str, Any]) -> None:
        super().__init__(columns, places, {**BUILT_IN, **namespace, **RESERVED, "np": np})
        self.memory = Memory()
        self.groups: dict[str, GroupLevels] = {}

    def group_levels(self, name: str, factors: list[pd.Categorical], is_slope: bool) -> tuple[np.ndarray, int, list]:
        codes, columns = combine(factors)
        labels = _join(columns) if len(factors) > 1 else columns[0]
        if len(labels) == 1:
            raise InputError(
                f"The grouping factor {name.rpartition('|')[2]!r} has only one level, {str(labels[0])!r}, so there is "
                "no spread between groups to estimate. Remove its term from the formula."
            )
        self.groups[name] = GroupLevels(columns, is_slope)
        return codes, len(labels), labels

    def _variable(self, node: Node, value: Factor | pd.Series | np.ndarray) -> Factor | np.ndarray:
        name = spell(node)
        if isinstance(value, pd.Series) and not is_numeric(value):
            if not (is_text(value) or isinstance(value.dtype, pd.CategoricalDtype)):
                raise InputError(
                    f"{name!r} holds values such as {value.iloc[0]}, which are neither real numbers nor text. "
                    f"Turn them into numbers first, or for categories write C({name})."
                )
            labels = as_categories(value)
            if (is_text(value) and not isinstance(node, Call)) or has_stray_words(labels):
                check_not_numbers(labels, name, self.places)
            value = Factor(labels, Treatment())
        if isinstance(value, Factor):
            check_labelled(value.labels, name, self.places)
            self.memory.factors[name] = value.labels.categories.tolist()
            return value
        return self._finite(value, node)

    def _has_rows(self, value: Any) -> bool:
        shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", None)
        return isinstance(value, Factor) or (isinstance(shape, tuple) and shape[:1] == (len(self.places),))

    def _look_up(self, name: str) -> Any:
        value = super()._look_up(name)
        if value is BUILT_IN.get(name, NUMPY.get(name, self)):
            return value
        if self._has_rows(value):
            self.memory.obstacles[name] = "has a value for each training row, but is not a column of the table"
        elif is_storable(value):
            self.memory.constants[name] = copy.deepcopy(value)
        else:
            self.memory.borrowed[name] = value
        return value

    def _call(self, node: Node) -> Any:
        value = super()._call(node)
        if self._has_rows(value):
            return value
        if is_storable(value):
            self.memory.constants[spell(node)] = copy.deepcopy(value)
        elif any(name in self.columns for name in names_in(node)):
            self.memory.obstacles[spell(node)] = f"summarises the training data as a {type(value).__name__}"
        return value

    def _transform(self, node: Node, kind: type, arguments: list, keywords: dict[str, Any]) -> Any:
        transform = kind()
        value = transform(*arguments, **keywords)
        # A spline's `_random_state` is its basis on the training rows, which evaluating it never reads.
        fitted = Fitted({key: item for key, item in vars(transform).items() if key != "_random_state"})
        if kind is not BinaryCoding:
            inputs = np.linspace(np.min(arguments[0]), np.max(arguments[0]), 5)
            try:
                outputs = np.asarray(transform(pd.Series(inputs), *arguments[1:], **keywords), np.float64)
                fitted = Fitted(fitted.state, inputs, outputs)
            except Exception:  # the caller's own transform may raise anything, and the fit does not depend on this
                self.memory.obstacles[spell(node)] = "cannot be computed for other rows"
        self.memory.transforms[spell(node)] = fitted
        return value

    def _apply(self, node: Node, function: Callable, arguments: list, keywords: dict[str, Any]) -> Any:
        value = function(*arguments, **keywords)
        is_in_doubt = self._has_rows(value) and not any(function is known for known in _NEVER_TRIED)
        if is_in_doubt and not self._is_row_wise(function, arguments, keywords, value):
            self.memory.obstacles[spell(node)] = "gives each row a value that depends on the other rows"
        return value

    def _is_column(self, value: Any) -> bool:
        return isinstance(value, _ARRAYS) and self._has_rows(value)

    def _is_row_wise(self, function: Callable, arguments: list, keywords: dict[str, Any], value: Any) -> bool:
        """Say whether `function` gives some rows, on their own and in another order, what it gave them among all."""
        rows = np.random.default_rng(0).choice(len(self.places), min(_TRIED_ROWS, len(self.places)), replace=False)
        if not isinstance(value, _ARRAYS):
            value = np.asarray(value)
        for some in (rows, rows[::-2], rows[:3], rows[:1], rows[-1:]):
            try:
                again = function(*self._take(arguments, some), **{k: self._take(v, some) for k, v in keywords.items()})
                if not _same(again, self._take(value, some)):
                    return False
            except Exception:  # a few rows may be too few for a function, which then fails on new data as well
                if len(some) > 3:
                    return False
        return True

    def _take(self, value: Any, rows: np.ndarray) -> Any:
        if isinstance(value, list):
            return [self._take(item, rows) for item in value]
        if not self._is_column(value):
            return value
        if isinstance(value, Factor):
            return Factor(value.labels[rows], value.contrast)
        return value.iloc[rows].reset_index(drop=True) if hasattr(value, "iloc") else value[rows]


def _same(first: Any, second: Any) -> bool:
    first, second = (value.dense() if isinstance(value, Term) else value for value in (first, second))
    first, second = (np.asarray(getattr(value, "labels", value)).ravel() for value in (first, second))
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        return bool(np.allclose(first, second, rtol=1e-6, atol=1e-12, equal_nan=True))
    return list(map(str, first)) == list(map(str, second))


def _join(columns: list[list]) -> list[str]:
    """Label the combinations of crossed factors "a:b"."""
    levels = list(zip(*(map(str, column) for column in columns), strict=True))
    names = [":".join(level) for level in levels]
    if len(set(names)) < len(names):  # ("a:b", "c") and ("a", "b:c") are different groups
        names = [":".join(map(repr, level)) for level in levels]
    return names
