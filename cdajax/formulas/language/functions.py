"""The functions that a formula has without the caller's help. None of them reads or writes anything outside it."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulae.categorical import ENCODINGS
from formulae.transforms import TRANSFORMS
from scipy import special

from cdajax.formulas.language.calendar import CALENDAR, in_units
from cdajax.formulas.language.factors import FACTORS, Factor, paste
from cdajax.formulas.language.operators import as_column, is_date, is_number, match, on_one_scale, unless_failed
from cdajax.formulas.language.transforms import BASES, BinaryCoding, Cut, Scale
from cdajax.tables.limits import MAX_COLUMNS
from cdajax.tables.times import time_kind

_PURE_NUMPY = (
    *("where", "select", "clip", "round", "around", "digitize", "searchsorted", "interp", "isin", "polyval"),
    *("sinc", "nan_to_num", "column_stack", "float64", "pi", "e", "inf", "nan"),
)
_MOST_IN_A_SEQUENCE = 20 * MAX_COLUMNS


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _as_numeric(x: Any, units: str | None = None) -> Any:
    """The evaluator has made numbers of `x`, unless it is a date or a duration."""
    if units is not None and not time_kind(x):
        raise ValueError("`units` is for a duration, such as end - start")
    return x if is_number(x) else in_units(x, units or "days")


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    if not is_number(test):
        raise ValueError("the test must be true or false, as in ifelse(x == 'yes', 1, 0)")
    yes, no = (pd.Series(own.labels) if isinstance(own, Factor) else own for own in (yes, no))
    if time_kind(yes) or time_kind(no):
        rows = pd.RangeIndex(max(map(np.size, (test, yes, no))))
        yes, no = (pd.Series(own, rows) for own in on_one_scale([yes, no]))
        common = "ns" if "ns" in (yes.dt.unit, no.dt.unit) else "us"
        chosen = yes.dt.as_unit(common).where(pd.Series(test, rows) != 0, no.dt.as_unit(common))
        return chosen.mask(pd.Series(pd.isna(test), rows))
    values = np.where(test, yes, no)
    return pd.Series(values).mask(pd.isna(np.asarray(test))) if np.any(pd.isna(test)) else values


def _extreme(pick: np.ufunc, *values: Any, na_rm: bool = False) -> Any:
    if all(map(is_number, values)):
        return reduce(pick, values)
    if not any(is_date(value) or time_kind(value) for value in values):
        raise ValueError("it takes numbers, dates or durations. For numbers stored as text, write as.numeric(x)")
    return reduce(lambda a, b: _ifelse(a <= b if pick is np.minimum else a >= b, a, b), on_one_scale(values))


def _summary(method: str, x: Any, *others: Any, na_rm: bool = False) -> Any:
    if others:
        raise ValueError("it summarises one whole column. For the larger or smaller in each row, write pmax or pmin")
    column = as_column(on_one_scale([x])[0] if is_date(x) else x)
    if not (is_number(column) or time_kind(column)):
        raise ValueError("it takes numbers, dates or durations. For numbers stored as text, write as.numeric(x)")
    return getattr(column, method)(skipna=False)


def sequence(start: Any, to: Any, by: Any = None, length_out: Any = None) -> list:
    step = by if by is not None else 1 if to >= start else -1
    count = int(length_out if length_out is not None else np.floor((to - start) / step + 1e-10) + 1)
    if not 0 < count <= _MOST_IN_A_SEQUENCE:
        raise ValueError(f"a sequence must have from 1 to {_MOST_IN_A_SEQUENCE:,} numbers")
    return (start + step * np.arange(count) if length_out is None else np.linspace(start, to, count)).tolist()


def _concatenate(*items: Any) -> list:
    return [each for item in items for each in (item if isinstance(item, list) else [item])]


# The first argument of each is read as numbers, as all those of a ufunc are.
OF_NUMBERS: dict[str, Callable] = {
    "log": _log,
    "round": lambda x, digits=0: np.round(x, int(digits)),
    "quantile": lambda x, probs=(0, 0.25, 0.5, 0.75, 1), na_rm=False: np.quantile(x, probs),
    "findInterval": lambda x, vec: unless_failed(np.searchsorted(vec, x, "right"), x),
    "as.logical": lambda x: unless_failed(x != 0, x),
}
# These read dates too, as days since 1970.
CONVERSIONS: dict[str, Callable] = {
    **dict.fromkeys(("as.numeric", "as.double"), _as_numeric),
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
}

SUMMARIES = ("mean", "median", "sd", "var", "min", "max", "sum", "quantile", "c", "seq")  # with no value for each row

# These win over the caller's functions.
RESERVED: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in ("I", "center", *BASES)},
    **dict.fromkeys(("scale", "standardize"), Scale),
    **dict.fromkeys(("B", "binary"), BinaryCoding),
    **ENCODINGS,
    **{name: FACTORS[name] for name in ("C", "T", "S")},
}

BUILT_IN: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign")},
    **{name: getattr(np, name) for name in ("floor", "trunc", "sin", "cos", "tan", "tanh")},
    **{"ceiling": np.ceil, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "asinh": np.arcsinh},
    **{"qlogis": special.logit, "plogis": special.expit, "qnorm": special.ndtri, "pnorm": special.ndtr},
    **{name: partial(_summary, name) for name in ("mean", "median", "var", "min", "max", "sum")},
    "sd": partial(_summary, "std"),
    "pmin": partial(_extreme, np.minimum),
    "pmax": partial(_extreme, np.maximum),
    "ifelse": _ifelse,
    "c": _concatenate,
    "seq": sequence,
    "match": match,
    "cut": Cut,
    "paste": paste,
    "paste0": partial(paste, sep=""),
    "as.character": lambda x: paste(x),
    **OF_NUMBERS,
    **CONVERSIONS,
    **CALENDAR,
    **FACTORS,
    **RESERVED,
}

# What a saved formula may use of NumPy. The module as a whole leads to files, and to other modules.
NUMPY: dict[str, Any] = {
    f"np.{name}": value for name, value in vars(np).items() if isinstance(value, np.ufunc) or name in _PURE_NUMPY
}

# What to write for functions of R and patsy that there are not.
INSTEAD = {
    "ns": "For a natural cubic spline write cr(x, df=4)",
    "rcs": "For a natural cubic spline write cr(x, df=4)",
    "Q": "Put a name with spaces or signs in backticks, as in `dep time`",
    "is.na": "A formula sees only complete rows, so make the indicator, and the filled column, in the table",
    **dict.fromkeys(
        ("ordered", "as.ordered"), "Write factor(x, levels=c('low', 'high')), or poly(match(x, c(...)), 2)"
    ),
    **dict.fromkeys(("int", "float"), "Write as.integer(x) or as.numeric(x)"),
    "ln": "Write log(x)",
}
