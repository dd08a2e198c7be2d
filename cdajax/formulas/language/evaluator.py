"""The values of a formula's variables: columns, arithmetic on them, and the transforms of `formulae`."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulae.categorical import ENCODINGS
from formulae.expr import Assign, Binary, Call, Grouping, Literal, Unary
from formulae.terms.call_resolver import CallResolver

from cdajax.errors import InputError, suggest
from cdajax.formulas.language.functions import BASES, BinaryCoding, Factor
from cdajax.formulas.language.syntax import Node, callee_of, method_of, name_of, names_in, operator_of, spell
from cdajax.tables.frames import Places, as_series
from cdajax.tables.limits import check_size
from cdajax.tables.values import (
    as_categories,
    as_numbers,
    check_finite,
    check_labelled,
    is_numeric,
)
from cdajax.terms import Term

_COMPARISONS = ("EQUAL_EQUAL", "BANG_EQUAL", "LESS", "LESS_EQUAL", "GREATER", "GREATER_EQUAL")


class Evaluator(ABC):
    """Evaluates expressions on complete columns. Only the formula is code: a cell's text is never run."""

    expects_every_level = True

    def __init__(self, columns: Mapping[str, pd.Series], places: Places, scope: Mapping[str, Any]) -> None:
        self.columns = columns
        self.places = places
        self.scope = scope

    def predictor(self, node: Node) -> Factor | Term | np.ndarray:
        """Return a factor, a term that a function made, or finite numbers of shape (n,) or (n, k)."""
        value = self._rows(node)
        if isinstance(value, Term):
            self._finite(value.entries()[1], node)
            return value
        return self._variable(node, value)

    @abstractmethod
    def group_levels(self, name: str, factors: list[pd.Categorical], is_slope: bool) -> tuple[np.ndarray, int, list]:
        """Return each row's level in a group term, their number, and the labels of those that were not known before."""

    @abstractmethod
    def _variable(self, node: Node, value: Factor | pd.Series | np.ndarray) -> Factor | np.ndarray:
        """Decide whether `value` is a factor or numbers."""

    def numbers(self, node: Node, *, outcome: bool = False) -> np.ndarray:
        """Return one finite number per row. A constant is repeated, except as the outcome."""
        value = self._column(node, repeat=not outcome)
        if is_numeric(value):
            return self._finite(value, node)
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
            return CallResolver.UNARY_OPERATORS[node.operator.kind](self._real(node.right))
        if isinstance(node, Binary):
            return self._binary(node)
        if isinstance(node, Call):
            return self._call(node)
        name = name_of(node)
        if name is None:
            raise ValueError(f"{spell(node)} is not a value; a comparison is written with ==")
        value = self.columns[name] if name in self.columns else self._look_up(name)
        if getattr(node, "level", None) is not None:
            return self._compare("EQUAL_EQUAL", value, node.level.value)
        if isinstance(value, pd.Series) and value.dtype.kind in "biu":
            # Narrow integers overflow, and nullable ones turn NaN into NA.
            return value.astype({"b": bool, "i": np.int64, "u": np.uint64}[value.dtype.kind])
        return value

    def _look_up(self, name: str) -> Any:
        if name in self.scope:
            return self.scope[name]
        first, *attributes = name.split(".")
        if first not in self.scope:
            raise ValueError(f"{name!r} is not known. {suggest(name, sorted(self.scope), most=40)}")
        return reduce(getattr, attributes, self.scope[first])

    def _real(self, node: Node) -> Any:
        """Evaluate an operand as float64: integers would overflow, and True + True would be True."""
        value = self._evaluate(node)
        if isinstance(value, Factor):
            raise ValueError(f"{spell(node)} is a factor, not a number")
        if isinstance(value, pd.Series) and not is_numeric(value):
            return pd.Series(as_numbers(value, spell(node), self.places))
        return value.astype(np.float64) if isinstance(value, pd.Series) else np.asarray(value, np.float64)[()]

    def _binary(self, node: Node) -> Any:
        kind = node.operator.kind
        if kind not in CallResolver.BINARY_OPERATORS:
            raise ValueError(f"{node.operator.lexeme!r} has no meaning inside a function; for 'or' use np.logical_or")
        if kind in _COMPARISONS:
            if operator_of(node.left) in _COMPARISONS:
                raise ValueError("comparisons cannot be chained; write (a < x) * (x < b)")
            left, right = self._evaluate(node.left), self._evaluate(node.right)
            if _is_number(left) and not isinstance(right, str):
                right = right if _is_number(right) else self._real(node.right)
            elif _is_number(right) and not isinstance(left, str):
                left = self._real(node.left)
            return self._compare(kind, left, right)
        if kind == "STAR_STAR" and operator_of(node.left) == "STAR_STAR":
            raise ValueError("a power of a power needs parentheses")
        if kind == "STAR_STAR" and isinstance(node.left, Unary):
            # The parser binds the sign first, but -x**2 is -(x**2) in both R and Python.
            return self._evaluate(Unary(node.left.operator, Binary(node.left.right, node.operator, node.right)))
        return CallResolver.BINARY_OPERATORS[kind](self._real(node.left), self._real(node.right))

    def _compare(self, kind: str, left: Any, right: Any) -> Any:
        for column, level in ((left, right), (right, left)):
            if isinstance(column, Factor):
                raise ValueError("compare the column itself, without C()")
            if isinstance(column, pd.Series) and isinstance(level, str) and column.dtype.kind != "M":
                if is_numeric(column):
                    raise ValueError(f"numbers are compared with the text {level!r}; remove the quotes")
                if self.expects_every_level and kind in _COMPARISONS[:2] and not (column == level).any():
                    raise ValueError(f"no row has {level!r}. {suggest(level, column.unique())}")
        result = CallResolver.BINARY_OPERATORS[kind](left, right)
        # A comparison with NaN is False, which would hide a transform that failed.
        failed = pd.isna(left) | pd.isna(right)
        return pd.Series(np.where(failed, np.nan, result)) if np.any(failed) else result

    def _call(self, node: Node) -> Any:
        column, method = method_of(node)
        if column is not None and column in self.columns:
            return getattr(self.columns[column], method)()
        name = str(callee_of(node))
        function = self._look_up(name)
        positional = [argument for argument in node.args if not isinstance(argument, Assign)]
        keywords = {
            spell(item.name): self._argument(item.value, name) for item in node.args if isinstance(item, Assign)
        }
        if isinstance(function, np.ufunc):
            if len(positional) != function.nin or keywords:  # a further argument would be overwritten with the result
                hint = "; for another base use log2 or log10" if function is np.log else ""
                raise ValueError(f"{name} takes {function.nin} argument(s){hint}")
            return function(*map(self._real, positional))
        if function is BinaryCoding:
            return self._transform(node, function, list(map(self._evaluate, positional)), keywords)
        if getattr(function, "__stateful_transform__", False) and positional:
            arguments = [self._real(positional[0]), *map(self._evaluate, positional[1:])]
            if name in BASES:
                sizes = [*arguments[1:2], keywords.get("df"), keywords.get("degree")]
                check_size(len(self.places), max(size if isinstance(size, int) else 1 for size in [1, *sizes]), name)
            self._finite(arguments[0], positional[0])  # one bad value would spread to every row
            return self._transform(node, function, arguments, keywords)
        arguments = [*map(self._evaluate, positional[:1]), *(self._argument(item, name) for item in positional[1:])]
        return self._apply(node, function, arguments, keywords)

    @abstractmethod
    def _transform(self, node: Node, kind: type, arguments: list, keywords: dict[str, Any]) -> Any:
        """Call a transform that takes its settings from the first data it sees."""

    def _apply(self, node: Node, function: Callable, arguments: list, keywords: dict[str, Any]) -> Any:
        return function(*arguments, **keywords)

    def _argument(self, node: Node, callee: str) -> Any:
        """Evaluate a later argument: in C(x, Treatment), the contrast is meant even if a column has that name."""
        return ENCODINGS[spell(node)] if callee == "C" and spell(node) in ENCODINGS else self._evaluate(node)


def _is_number(value: Any) -> bool:
    return is_numeric(value) if isinstance(value, pd.Series) else isinstance(value, int | float | np.number)
