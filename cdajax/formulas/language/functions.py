"""The functions that a formula has without the caller's help. None of them reads or writes anything outside it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulae.categorical import ENCODINGS, Encoding, Sum, Treatment
from formulae.transforms import TRANSFORMS

from cdajax.errors import suggest
from cdajax.tables.frames import as_series
from cdajax.tables.levels import plain
from cdajax.tables.values import as_categories

BASES = tuple(name for name in ("poly", "bs", "cr", "cc", "tp") if name in TRANSFORMS)  # older formulae has two
_PURE_NUMPY = (
    *("where", "select", "clip", "round", "around", "digitize", "searchsorted", "interp", "isin", "polyval"),
    *("sinc", "nan_to_num", "column_stack", "float64", "pi", "e", "inf", "nan"),
)


@dataclass(frozen=True)
class Factor:
    """A categorical variable and the contrasts that code it."""

    labels: pd.Categorical
    contrast: Encoding


class BinaryCoding:
    """`binary` of formulae, which here remembers the level that counts as 1."""

    success: Any = None

    def __call__(self, x: pd.Series, success: Any = None) -> np.ndarray:
        if self.success is None:
            self.success = plain(x[TRANSFORMS["binary"](x, success) == 1].iloc[0])
        return np.where(x == self.success, 1, 0)


def _any_factor(data: Any, contrast: Any = None, levels: Any = None) -> Factor:
    """`C` for new data, which may hold any of the levels, in any order."""
    if isinstance(data, Factor):
        data, contrast = data.labels, contrast or data.contrast
    contrast = contrast() if callable(contrast) else contrast or Treatment()
    if not isinstance(contrast, Encoding):
        raise ValueError("the contrast must be Treatment('level') or Sum")
    return Factor(as_categories(as_series(data, "A factor")), contrast)


def _whole_factor(data: Any, contrast: Any = None, levels: Any = None) -> Factor:
    """`C` of formulae, without its passes in Python over every row."""
    factor = _any_factor(data, contrast)
    labels, contrast = factor.labels, factor.contrast
    if levels is not None:
        if unlisted := [level for level in labels.categories if level not in levels]:
            raise ValueError(f"`levels` leaves out {unlisted[0]!r}")
        labels = labels.reorder_categories([level for level in levels if level in labels.categories])
    special = getattr(contrast, "reference", getattr(contrast, "omit", None))
    if special is not None and special not in labels.categories.tolist():
        raise ValueError(f"there is no level {special!r}. {suggest(special, labels.categories)}")
    return Factor(labels, contrast)


def _factor_names(factor: Callable[..., Factor]) -> dict[str, Any]:
    return {
        "C": factor,
        **dict.fromkeys(("T", "relevel"), lambda data, ref=None, levels=None: factor(data, Treatment(ref), levels)),
        "S": lambda data, omit=None, levels=None: factor(data, Sum(omit), levels),
        **dict.fromkeys(("factor", "as.factor"), lambda data, levels=None: factor(data, levels=levels)),
    }


FACTORS = _factor_names(_whole_factor)
NEW_FACTORS = _factor_names(_any_factor)

# These win over the caller's names.
RESERVED: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in ("I", "center", "scale", "standardize", *BASES)},
    **dict.fromkeys(("B", "binary"), BinaryCoding),
    **ENCODINGS,
    **{name: FACTORS[name] for name in ("C", "T", "S")},
}

BUILT_IN: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
    "as.numeric": np.positive,  # the arguments of a ufunc are read as numbers
    "ifelse": np.where,
    "c": lambda *items: list(items),
    "TRUE": True,
    "FALSE": False,
    **FACTORS,
    **RESERVED,
}

# What a saved formula may use of NumPy. The module as a whole leads to files, and to other modules.
NUMPY: dict[str, Any] = {
    f"np.{name}": value for name, value in vars(np).items() if isinstance(value, np.ufunc) or name in _PURE_NUMPY
}
