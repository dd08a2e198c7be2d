"""The matrix of fixed effects, written straight into one float64 array."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping

import numpy as np
from formulae.contrasts import pick_contrasts

from cdajax.errors import InputError
from cdajax.tables.formula import Term
from cdajax.tables.functions import Factor
from cdajax.tables.limits import MAX_LEVELS, check_size

_BLOCK_CELLS = 2**17  # rows are filled a block at a time, so that temporaries stay in cache

Values = Mapping[str, Factor | np.ndarray]
# The variables multiplied in a run of columns, and for each whether all its levels get a column.
Coding = list[tuple[str, bool]]


def fixed_matrix(terms: list[Term], values: Values, rows: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the design matrix of `terms` and the names of its columns."""
    for name, value in values.items():
        if isinstance(value, Factor):
            _check_levels(name, value)
    codings = _codings(terms, values)
    widths = [math.prod(_width(values[name], full) for name, full in coding) for coding in codings]
    check_size(rows, sum(widths), "The design matrix")

    X = np.empty((rows, sum(widths)))
    parts = [[_coded(name, values[name], full) for name, full in coding] for coding in codings]
    names = [
        ":".join(labels) or "Intercept" for run in parts for labels in itertools.product(*(part[0] for part in run))
    ]
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{count} coefficients would be named {name!r}. Rename the column or the level.")
    edges = np.cumsum([0, *widths])
    step = max(256, _BLOCK_CELLS // max(1, len(names)))
    for start in range(0, rows, step):
        block = slice(start, start + step)
        for run, first, last in zip(parts, edges, edges[1:], strict=False):
            factors = [table[block] if codes is None else table[codes[block]] for _, table, codes in run]
            product = factors[0] if factors else np.ones((1, 1))
            for factor in factors[1:]:
                with np.errstate(all="ignore"):
                    product = (product[:, :, None] * factor[:, None, :]).reshape(len(factor), -1)
                if not np.isfinite(product).all():
                    raise InputError(f"The product {names[first]!r} overflows. Rescale its columns.")
            X[block, first:last] = product
    return X, tuple(names)


def _check_levels(name: str, factor: Factor) -> None:
    levels = factor.labels.categories
    if len(levels) == 1:
        raise InputError(
            f"The factor {name!r} has only one level, {str(levels[0])!r}, so it has no effect to estimate. "
            "Remove it from the formula."
        )
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"The factor {name!r} has {len(levels):,} levels, but the limit for a fixed factor is {MAX_LEVELS:,}. "
            f"Write it as a group term, (1|{name}), which has no limit."
        )


def _codings(terms: list[Term], values: Values) -> list[Coding]:
    """Leave out the levels that simpler terms already span. Only terms with the same numeric part can overlap."""
    families: dict[frozenset[str], dict[Term, list[str]]] = {}
    for term in sorted(terms, key=len):
        factors = [name for name in term if isinstance(values[name], Factor)]
        families.setdefault(frozenset(term) - set(factors), {})[term] = factors
    picked = {term: choices for family in families.values() for term, choices in pick_contrasts(family).items()}
    return [
        [(name, choice.get(name, True)) for name in term if name in choice or not isinstance(values[name], Factor)]
        for term in terms
        for choice in picked[term]
    ]


def _width(value: Factor | np.ndarray, full: bool) -> int:
    return len(value.labels.categories) - (not full) if isinstance(value, Factor) else value[0].size


def _coded(name: str, value: Factor | np.ndarray, full: bool) -> tuple[list[str], np.ndarray, np.ndarray | None]:
    """Return a variable's column labels, a table of values, and each row's place in it (None: its own)."""
    if isinstance(value, Factor):
        code = value.contrast.code_with_intercept if full else value.contrast.code_without_intercept
        contrasts = code(value.labels.categories.tolist())
        return [f"{name}[{label}]" for label in contrasts.labels], contrasts.matrix, value.labels.codes
    if value.ndim == 1:
        return [name], value[:, None], None
    return [f"{name}[{column}]" for column in range(value.shape[1])], value, None
