"""Evaluating a formula on the training data, while noting all that new data will need."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cdajax.tables.expressions import Evaluator
from cdajax.tables.frames import Places
from cdajax.tables.functions import BUILT_IN, FACTORS, NUMPY, RESERVED, BinaryCoding, Factor
from cdajax.tables.recipe import Fitted, Memory
from cdajax.tables.recipe_json import is_storable
from cdajax.tables.syntax import Node, names_in, spell

_TRIED_ROWS = 64
_ARRAYS = (pd.Series, pd.DataFrame, pd.api.extensions.ExtensionArray, np.ndarray, Factor)
_NEVER_TRIED = (*FACTORS.values(), BUILT_IN["I"], BUILT_IN["c"])


class Learner(Evaluator):
    """An evaluator that fills a `Memory`."""

    def __init__(self, columns: Mapping[str, pd.Series], places: Places, namespace: Mapping[str, Any]) -> None:
        super().__init__(columns, places, {**BUILT_IN, **namespace, **RESERVED, "np": np})
        self.memory = Memory()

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
    first, second = (np.asarray(getattr(value, "labels", value)).ravel() for value in (first, second))
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        return bool(np.allclose(first, second, rtol=1e-6, atol=1e-12, equal_nan=True))
    return list(map(str, first)) == list(map(str, second))
