"""The values of a formula's variables: columns, arithmetic on them, and the transforms of `formulae`."""

import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulae.expr import Assign, Binary, Call, Grouping, Literal, Unary

from cdajax.errors import InputError, suggest
from cdajax.formulas.fields.base import Column, Field, Made
from cdajax.formulas.language.factors import CONTRASTS, NEW_FACTORS, Factor
from cdajax.formulas.language.field_calls import FieldCall
from cdajax.formulas.language.functions import BUILT_IN, CONVERSIONS, OF_NUMBERS, sequence
from cdajax.formulas.language.operators import (
    ARITHMETIC,
    COMPARISONS,
    LOGIC,
    add_times,
    as_column,
    compare,
    days_of,
    is_date,
    is_number,
    kind_of_time,
    match,
    on_one_scale,
    unless_failed,
)
from cdajax.formulas.language.syntax import Node, callee_of, is_switch, method_of, name_of, names_in, operator_of, spell
from cdajax.formulas.language.transforms import BASES, BinaryCoding
from cdajax.formulas.recipe import Memory
from cdajax.models.structures import Structure
from cdajax.tables.frames import Places, as_series
from cdajax.tables.limits import check_size
from cdajax.tables.times import BadCell, in_days, time_kind
from cdajax.tables.values import as_categories, as_numbers, check_finite, check_labelled, is_numeric
from cdajax.terms import Term


class Evaluator(ABC):
    """Evaluates expressions on complete columns. Only the formula is code: a cell's text is never run."""

    expects_every_level = True

    def __init__(self, columns: Mapping[str, pd.Series], places: Places, memory: Memory) -> None:
        self.columns = columns
        self.places = places
        self.memory = memory
        self.notes: list[str] = []  # warnings for whoever wrote the formula
        self.structures: list[Structure] = []  # the priors of the training rows' terms

    def predictor(self, node: Node) -> Factor | Term | np.ndarray:
        """Return a factor, a term that a function made, or finite numbers of shape (n,) or (n, k)."""
        value = self._rows(node)
        if isinstance(value, Term):
            self._finite(value.entries()[1], node)
            return value
        if isinstance(value, pd.Series) and value.dtype != "category" and time_kind(value) == "duration":
            value = in_days(value)
        return self._variable(node, value)

    @abstractmethod
    def group_levels(self, name: str, factors: list[pd.Categorical], is_slope: bool) -> tuple[np.ndarray, int, list]:
        """Return each row's level in a group term, their number, and the labels of those that were not known before."""

    @abstractmethod
    def _field(self, name: str, call: FieldCall, columns: dict[str, Column]) -> Field:
        """Return what a field knows of the training data."""

    def field(self, name: str, call: FieldCall) -> Made:
        columns = {}
        for parameter, node in call.columns.items():
            values = self._column(node)
            if is_numeric(values):
                self._finite(values, node)
            elif time_kind(values) == "duration" and call.kind.columns[parameter] == "quantity":
                values = in_days(values)
            columns[parameter] = Column(spell(node), values, self.places)
        return self._field(name, call, columns).make(**columns)

    @abstractmethod
    def _variable(self, node: Node, value: Factor | pd.Series | np.ndarray) -> Factor | np.ndarray:
        """Decide whether `value` is a factor or numbers."""

    def numbers(self, node: Node, *, outcome: bool = False) -> np.ndarray:
        """Return one finite number per row. A constant is repeated, except as the outcome."""
        value = self._column(node, repeat=not outcome)
        if is_numeric(value):
            return self._finite(value, node)
        if time_kind(value) == "duration":
            raise InputError(f"{spell(node)!r} is a duration. Give it a unit, as in days({spell(node)}).")
        return as_numbers(value, spell(node), self.places, outcome=outcome)

    def labels(self, node: Node) -> pd.Categorical:
        """Return one level per row, whatever the type of the values."""
        labels = as_categories(self._column(node))
        check_labelled(labels, spell(node), self.places)
        return labels

    def _finite(self, value: pd.Series | np.ndarray, node: Node) -> np.ndarray:
        inputs = {name: self.columns[name] for name in names_in(node) if name in self.columns}
        return check_finite(np.asarray(value, dtype=np.float64), spell(node), self.places, inputs)

    def _column(self, node: Node, repeat: bool = False) -> pd.Series:
        value = self._rows(node, repeat)
        if isinstance(value, np.ndarray | Term):
            raise InputError(f"{spell(node)!r} gives {value.shape[1]} columns where one is needed.")
        return pd.Series(value.labels) if isinstance(value, Factor) else value

    def _rows(self, node: Node, repeat: bool = False) -> Factor | Term | pd.Series | np.ndarray:
        name, rows = spell(node), len(self.places)
        try:
            # What NumPy would warn of comes out as NaN or inf, which is then reported with its row.
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                value = self._evaluate(node)
                shape = value.labels.shape if isinstance(value, Factor) else np.shape(value)
                if len(shape) == 2 and not isinstance(value, Term):
                    value = np.asarray(value, dtype=np.float64)
        except InputError:
            raise
        except BadCell as error:
            place = self.places(error.row)
            raise InputError(f"Cannot compute {name}: {error.value!r} in {place} {error.reason}.") from None
        except Exception as error:  # a user's function may raise anything
            raise InputError(f"Cannot compute {name}: {str(error).rstrip('.')}.") from error
        if repeat and not shape:
            value, shape = np.full(rows, value), (rows,)
        if shape[:1] != (rows,) or len(shape) > 2 or 0 in shape:
            raise InputError(f"{name!r} must give a value for each of the {rows:,} rows, but its shape is {shape}.")
        if len(shape) == 2:
            return value if shape[1] > 1 or isinstance(value, Term) else pd.Series(value[:, 0])
        if isinstance(value, Factor) or value is self.columns.get(name):
            return value
        return as_series(value, repr(name))

    def _evaluate(self, node: Node) -> Any:
        if isinstance(node, Literal):
            return node.value
        if isinstance(node, Grouping):
            return self._evaluate(node.expression)
        if isinstance(node, Unary):
            return self._unary(node)
        if isinstance(node, Binary):
            return self._binary(node)
        if isinstance(node, Call):
            return self._call(node)
        name = name_of(node)
        if name is None:
            raise ValueError(f"{spell(node)} is not a value; a comparison is written with ==")
        value = self.columns[name] if name in self.columns else self._value(name)
        if getattr(node, "level", None) is not None:
            return compare("EQUAL_EQUAL", value, node.level.value, self.expects_every_level)
        if isinstance(value, pd.Series) and value.dtype.kind in "biu":
            # Narrow integers overflow, and nullable ones turn NaN into NA.
            return value.astype({"b": bool, "i": np.int64, "u": np.uint64}[value.dtype.kind])
        return value

    @abstractmethod
    def _value(self, name: str) -> Any:
        """Return what a name that is no column stands for. As in R, values and functions do not hide one another."""

    @abstractmethod
    def _function(self, name: str) -> Any:
        """Return the function that a name stands for."""

    def _real(self, value: Any, node: Node, *, dates: bool = False) -> Any:
        """Return an operand as float64: integers would overflow, and True + True would be True. Durations are days."""
        if isinstance(value, Factor):
            raise ValueError(f"{spell(node)} is a factor, not a number")
        if is_date(value) and not dates:
            raise ValueError(
                f"{spell(node)} holds dates. Write as.numeric({spell(node)}) for the days since 1970, or count from a "
                f"date, as in days({spell(node)} - '2020-01-01')"
            )
        if is_date(value) or time_kind(value):
            return days_of(value)
        if isinstance(value, pd.Series) and not is_numeric(value):
            return pd.Series(as_numbers(value, spell(node), self.places))
        return value.astype(np.float64) if isinstance(value, pd.Series) else np.asarray(value, np.float64)[()]

    def _number(self, node: Node) -> Any:
        return self._real(self._evaluate(node), node)

    def _truth(self, node: Node) -> Any:
        """Evaluate an operand of &, | or !, which may be written as an outcome may."""
        value = self._evaluate(node)
        if isinstance(value, pd.Series) and not is_numeric(value):
            try:
                return pd.Series(as_numbers(value, spell(node), self.places, outcome=True))
            except InputError:
                example = f"{spell(node)} == {str(value.iloc[0])!r}"
                raise ValueError(f"{spell(node)} is not true or false. Compare it, as in {example}") from None
        return self._real(value, node)

    def _unary(self, node: Node) -> Any:
        if node.operator.kind == "BANG":
            value = self._truth(node.right)
            return unless_failed(value == 0, value)
        value = self._evaluate(node.right)
        if not isinstance(value, int) and time_kind(value) != "duration":
            value = self._real(value, node.right)
        return -value if node.operator.kind == "MINUS" else value

    def _binary(self, node: Node) -> Any:
        kind = node.operator.kind
        if kind in LOGIC:
            left, right = self._truth(node.left), self._truth(node.right)
            return unless_failed(LOGIC[kind](left, right), left, right)
        if kind in COMPARISONS and operator_of(node.left) in COMPARISONS:
            raise ValueError("comparisons cannot be chained; write a < x & x < b")
        if kind == "STAR_STAR" and operator_of(node.left) == "STAR_STAR":
            raise ValueError("a power of a power needs parentheses")
        if kind == "STAR_STAR" and isinstance(node.left, Unary):
            # The parser binds the sign first, but -x**2 is -(x**2) in both R and Python.
            return self._evaluate(Unary(node.left.operator, Binary(node.left.right, node.operator, node.right)))
        left, right = self._evaluate(node.left), self._evaluate(node.right)
        if kind in COMPARISONS:
            return self._compare(node, left, right)
        if kind == "IN":
            return self._is_among(left, right)
        if kind == "COLON":
            if not all(is_number(end) and not np.ndim(end) for end in (left, right)):
                raise ValueError("inside a function, a:b counts from a to b. Write a * b, or interaction(a, b)")
            return sequence(left, right)
        if kind not in ARITHMETIC:
            raise ValueError(f"{node.operator.lexeme!r} has no meaning inside a function")
        if kind in ("PLUS", "MINUS") and (kind_of_time(left) or kind_of_time(right)):
            return add_times(kind, left, right)
        return ARITHMETIC[kind](self._real(left, node.left), self._real(right, node.right))

    def _compare(self, node: Node, left: Any, right: Any) -> Any:
        if isinstance(left, Factor) or isinstance(right, Factor):
            raise ValueError("compare the column itself, without C()")
        if not (kind_of_time(left) or kind_of_time(right)):
            if is_number(left) and not (isinstance(right, str) or is_number(right)):
                right = self._real(right, node.right)
            elif is_number(right) and not (isinstance(left, str) or is_number(left)):
                left = self._real(left, node.left)
        return compare(node.operator.kind, left, right, self.expects_every_level)

    def _is_among(self, left: Any, right: Any) -> Any:
        column = pd.Series(left.labels) if isinstance(left, Factor) else left
        if isinstance(right, pd.Series) and len(right) == len(self.places):
            raise ValueError("%in% takes a list of values, as in x %in% c('a', 'b'). Compare two columns with ==")
        found = match(column, right).notna()
        if self.expects_every_level and not found.any():
            raise ValueError(f"no row has any of those values. {suggest(right, as_column(column).unique())}")
        return unless_failed(found, column)

    def _call(self, node: Node) -> Any:
        column, method = method_of(node)
        if column is not None and column in self.columns:
            own = self.columns[column]
            return getattr(on_one_scale([own])[0] if is_date(own) else own, method)()
        name = str(callee_of(node))
        function = self._function(name)
        positional = [argument for argument in node.args if not isinstance(argument, Assign)]
        arguments = [self._argument(item, name if place else "") for place, item in enumerate(positional)]
        keywords = {spell(item.name): self._argument(item, name) for item in node.args if isinstance(item, Assign)}
        if name in BUILT_IN and any(function is own.get(name) for own in (BUILT_IN, NEW_FACTORS)):
            keywords = _own_keywords(name, function, arguments, keywords)
        if isinstance(function, np.ufunc):
            if len(positional) != function.nin or keywords:  # a further argument would be overwritten with the result
                hint = "; for another base write log(x, 10)" if function is np.log else ""
                raise ValueError(f"{name} takes {function.nin} argument(s){hint}")
            return function(*map(self._real, arguments, positional))
        if function is BinaryCoding:
            return self._transform(node, function, arguments, keywords)
        if getattr(function, "__stateful_transform__", False) and positional:
            arguments[0] = self._real(arguments[0], positional[0], dates=True)
            if name in BASES:
                sizes = [*arguments[1:2], keywords.get("df"), keywords.get("degree")]
                check_size(len(self.places), max(size if isinstance(size, int) else 1 for size in [1, *sizes]), name)
            if np.shape(arguments[0])[:1] != (len(self.places),):
                raise ValueError(f"the first argument of {name} must be a column")
            self._finite(arguments[0], positional[0])  # one bad value would spread to every row
            return self._transform(node, function, arguments, keywords)
        if function is BUILT_IN["c"]:  # a constant array is spliced in, and one with a value for each row is not
            is_constant = [spell(item) in self.memory.constants for item in positional]
            arguments = [
                own.tolist() if constant and isinstance(own, np.ndarray) else own
                for own, constant in zip(arguments, is_constant, strict=True)
            ]
        elif function is OF_NUMBERS.get(name) and positional:
            arguments[0] = self._real(arguments[0], positional[0])
        elif function is CONVERSIONS.get(name) and positional and not kind_of_time(arguments[0]):
            _check_has_numbers(arguments[0], positional[0])
            arguments[0] = self._real(arguments[0], positional[0])
        return self._apply(node, function, arguments, keywords)

    @abstractmethod
    def _transform(self, node: Node, kind: type, arguments: list, keywords: dict[str, Any]) -> Any:
        """Call a transform that takes its settings from the first data it sees."""

    def _apply(self, node: Node, function: Callable, arguments: list, keywords: dict[str, Any]) -> Any:
        return self._in_row_order(function(*arguments, **keywords))

    def _argument(self, node: Node, callee: str) -> Any:
        """In C(x, Treatment) the contrast is meant, and in raw=T true, even if a column has that name."""
        value = node.value if isinstance(node, Assign) else node
        if is_switch(node):
            return spell(value) == "T"
        return CONTRASTS[spell(value)] if callee == "C" and spell(value) in CONTRASTS else self._evaluate(value)

    def _in_row_order(self, value: Any) -> Any:
        """A function gets columns that are indexed by position. If it returns them in another order, undo that."""
        index = getattr(value, "index", None)
        if not isinstance(index, pd.Index) or index.dtype.kind != "i" or index.is_monotonic_increasing:
            return value
        is_shuffled = not index.equals(self.places.table_index) and index.sort_values().equals(
            pd.RangeIndex(len(index))
        )
        return value.sort_index() if is_shuffled else value


def _own_keywords(name: str, function: Any, arguments: list, keywords: dict[str, Any]) -> dict[str, Any]:
    """Return R's keywords as Python spells them, once it is clear that one of our functions takes these arguments."""
    keywords = {"start" if key == "from" else key.replace(".", "_"): value for key, value in keywords.items()}
    if isinstance(function, np.ufunc):
        return keywords
    if name == "bs" and "Boundary_knots" in keywords:
        keywords["lower_bound"], keywords["upper_bound"] = keywords.pop("Boundary_knots")
    if name == "poly" and any(np.ndim(argument) for argument in arguments[1:]):
        raise ValueError("poly takes one column. For two, write poly(x, 2) * poly(z, 2)")
    signature = inspect.signature(function() if isinstance(function, type) and name not in CONTRASTS else function)
    try:
        signature.bind(*arguments, **keywords)
    except TypeError as error:
        spelling = str if name in BASES else lambda key: key.replace("_", ".")
        raise ValueError(f"{error}. Its arguments are {', '.join(map(spelling, signature.parameters))}") from None
    return keywords


def _check_has_numbers(value: Any, node: Node) -> None:
    """R's as.numeric gives a factor's codes, which depend on the levels that the rows happen to have."""
    labels = value.labels if isinstance(value, Factor) else getattr(value, "array", None)
    if (
        isinstance(labels, pd.Categorical)
        and pd.to_numeric(labels.categories.astype(str), errors="coerce").isna().all()
    ):
        listing = ", ".join(repr(str(level)) for level in labels.categories[:12])
        raise ValueError(
            f"its levels are not numbers. For their places in order, write match({spell(node)}, c({listing}))"
        )
