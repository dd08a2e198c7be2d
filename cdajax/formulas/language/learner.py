"""Evaluating a formula on the training data, while noting all that new data will need."""

import copy
import difflib
import inspect
import sys
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulae.categorical import Treatment
from formulae.expr import Call

from cdajax.errors import InputError
from cdajax.formulas.fields.base import Column, Field
from cdajax.formulas.json_form import is_storable
from cdajax.formulas.language.calendar import CALENDAR
from cdajax.formulas.language.evaluator import Evaluator
from cdajax.formulas.language.factors import CONTRASTS, FACTORS, Factor
from cdajax.formulas.language.field_calls import FieldCall
from cdajax.formulas.language.functions import BUILT_IN, CONVERSIONS, INSTEAD, NUMPY, OF_NUMBERS, RESERVED, SUMMARIES
from cdajax.formulas.language.operators import is_date
from cdajax.formulas.language.syntax import CONSTANTS, Node, callee_of, name_of, names_in, spell
from cdajax.formulas.language.transforms import BASES, BinaryCoding, Cut, check_basis
from cdajax.formulas.recipe import Fitted, GroupLevels, Memory
from cdajax.tables.frames import Places, is_text
from cdajax.tables.levels import combine
from cdajax.tables.times import time_kind
from cdajax.tables.values import (
    as_categories,
    as_numbers,
    check_labelled,
    check_not_numbers,
    has_stray_words,
    is_numeric,
)
from cdajax.terms import Term

_TRIED_ROWS = 64
_ARRAYS = (pd.Series, pd.DataFrame, pd.api.extensions.ExtensionArray, np.ndarray, Factor, Term)
_NEVER_TRIED = (
    *FACTORS.values(),
    *CALENDAR.values(),
    *CONVERSIONS.values(),
    OF_NUMBERS["log"],
    BUILT_IN["I"],
    BUILT_IN["seq"],
    BUILT_IN["c"],
)


class Learner(Evaluator):
    """An evaluator that fills a `Memory`."""

    def __init__(
        self,
        columns: Mapping[str, pd.Series],
        places: Places,
        namespace: Mapping[str, Any],
        spelt: Collection[str] = (),
    ) -> None:
        super().__init__(columns, places, Memory())
        self._spelt = spelt  # the columns of text that are numbers as a term
        self.namespace = {**namespace, "np": np}
        self._unfit: set[str] = set()  # the caller's functions that have the name of one of ours, and another job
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

    def _field(self, name: str, call: FieldCall, columns: dict[str, Column]) -> Field:
        settings = {parameter: self._setting(node, call.text) for parameter, node in call.settings.items()}
        self.memory.fields[name], structures = call.kind.learn(name, **columns, **settings)
        self.structures += structures
        return self.memory.fields[name]

    def _setting(self, node: Node, text: str) -> Any:
        """New rows need no setting, so one of the caller's is not remembered."""
        name = name_of(node)
        try:
            if name is None or name in CONSTANTS:
                return self._evaluate(node)
            if self._is_callers(name):
                return self._callers(name)
        except Exception as error:  # a user's function may raise anything
            raise InputError(f"Cannot compute {spell(node)} in {text}: {str(error).rstrip('.')}.") from error
        raise InputError(
            f"In {text}, {name!r} is not known. Write its value, or in Python define it or pass it in `namespace`. A "
            "graph may be a file: give its path in quotes, or with --graph."
        )

    def _variable(self, node: Node, value: Factor | pd.Series | np.ndarray) -> Factor | np.ndarray:
        name = spell(node)
        if name in self._spelt and isinstance(value, pd.Series):
            return as_numbers(value, name, self.places)
        if isinstance(value, pd.Series) and value.dtype.kind == "b" and getattr(node, "level", None) is None:
            self.memory.logicals.add(name)
        if isinstance(value, pd.Series) and not is_numeric(value):
            _check_not_times(value, node)
            if isinstance(value.dtype, pd.IntervalDtype):
                value = value.astype("category")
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

    def _callers(self, name: str) -> Any:
        first, *attributes = [name] if name in self.namespace else name.split(".")
        return reduce(getattr, attributes, self.namespace[first])

    def _is_callers(self, name: str) -> bool:
        return name in self.namespace or name.split(".")[0] in self.namespace

    def _value(self, name: str) -> Any:
        own = self.namespace.get(name)
        if name in ("TRUE", "FALSE") or (name in CONSTANTS and (own is None or not is_storable(own))):
            return CONSTANTS[name]
        if not self._is_callers(name):
            if name in CONTRASTS:
                return CONTRASTS[name]
            raise ValueError(f"{name!r} is not known")
        value = self._callers(name)
        if value is NUMPY.get(name, self):
            return value
        if self._has_rows(value):
            self.memory.obstacles[name] = "has a value for each training row, but is not a column of the table"
        elif is_storable(value):
            self.memory.constants[name] = copy.deepcopy(value)
        else:
            self.memory.borrowed[name] = value
        return value

    def _function(self, name: str) -> Any:
        if name in BUILT_IN and not self._shadows(name):
            return BUILT_IN[name]
        try:
            function = self._callers(name)
        except (KeyError, AttributeError):
            raise ValueError(f"there is no function {name!r}. {self._instead_of(name)}") from None
        if not callable(function):
            raise ValueError(f"{name!r} is a {type(function).__name__}, not a function. {self._instead_of(name)}")
        if function is not NUMPY.get(name):
            self.memory.borrowed[name] = function
        return function

    def _shadows(self, name: str) -> bool:
        """Say whether the caller has a function that may take the place of ours. `math.log` takes no column."""
        own = self.namespace.get(name)
        if name in RESERVED or name in self._unfit or not callable(own):
            return False
        module = str(getattr(own, "__module__", "")).split(".")[0]
        is_written_here = module == "builtins" and inspect.isfunction(own)  # as in code that `exec` ran
        is_standard = module in sys.stdlib_module_names and inspect.isroutine(own) and not is_written_here
        return not (is_standard or (isinstance(own, np.ufunc) and own is getattr(np, name, None)))

    def _instead_of(self, name: str) -> str:
        if name in INSTEAD:
            return INSTEAD[name]
        if name.split(".")[0] in self.columns:
            return "A column's methods cannot be called. Write a function of it, as in log(x) or year(x)"
        theirs = [key for key, value in self.namespace.items() if callable(value) and not str(key).startswith("_")]
        nearest = difflib.get_close_matches(name, {*BUILT_IN, *NUMPY, *map(str, theirs)}, n=3)
        guess = f"Did you mean {' or '.join(map(repr, nearest))}? " if nearest else ""
        return f"{guess}In Python, a function of your own can be passed in `namespace`"

    def _call_theirs_or_ours(self, node: Node, name: str) -> Any:
        """Only calling it tells whether the caller's `log` is a logarithm or writes a message."""
        try:
            value = super()._call(node)
            if self._has_rows(value) or (name in SUMMARIES and value is not None):
                return value
            if value is not None and not any(own in self.columns for own in names_in(node)):
                return value
        except InputError:
            raise
        except Exception as error:
            self.notes.append(
                f"Your function {name!r} failed in {spell(node)} ({error}), so the built-in one was used."
            )
        self._unfit.add(name)
        self.memory.borrowed.pop(name, None)
        return super()._call(node)

    def _call(self, node: Node) -> Any:
        name = str(callee_of(node))
        is_in_doubt = name in BUILT_IN and name not in self.memory.borrowed and self._shadows(name)
        value = self._call_theirs_or_ours(node, name) if is_in_doubt else super()._call(node)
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
        if (name := str(callee_of(node))) in BASES:
            check_basis(name, arguments[0], value, getattr(transform, "raw", False))
        # A spline's `_random_state` is its basis on the training rows, which evaluating it never reads.
        fitted = Fitted({key: item for key, item in vars(transform).items() if key != "_random_state"})
        if kind not in (BinaryCoding, Cut):
            inputs = np.linspace(np.min(arguments[0]), np.max(arguments[0]), 5)
            try:
                outputs = np.asarray(transform(pd.Series(inputs), *arguments[1:], **keywords), np.float64)
                fitted = Fitted(fitted.state, inputs, outputs)
            except Exception:  # the caller's own transform may raise anything, and the fit does not depend on this
                self.memory.obstacles[spell(node)] = "cannot be computed for other rows"
        self.memory.transforms[spell(node)] = fitted
        return value

    def _apply(self, node: Node, function: Callable, arguments: list, keywords: dict[str, Any]) -> Any:
        value = super()._apply(node, function, arguments, keywords)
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
                if not _same(self._in_row_order(again), self._take(value, some)):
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


def _check_not_times(value: pd.Series, node: Node) -> None:
    """What a date's slope is for, a day or a year, and from when, is the user's choice."""
    is_written = is_date(value) and is_text(value) and not callee_of(node)
    if (time_kind(value) and value.dtype != "category") or (is_written and all(map(is_date, value.iloc[:100]))):
        name = spell(node) if callee_of(node) or spell(node).isidentifier() else f"`{spell(node)}`"
        ways = (
            f"as.numeric({name}) for the days since 1970, years({name} - '2020-01-01') for the years since a date, "
            f"year({name}) or month({name}) for a part"
        )
        raise InputError(
            f"{spell(node)!r} holds dates or times, such as {str(value.iloc[0])!r}. Write "
            f"{ways if is_date(value) else f'hours({name}) for a number'}, or C({name}) for a coefficient at each."
        )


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
