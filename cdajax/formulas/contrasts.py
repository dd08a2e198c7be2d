"""The fixed part of a formula as terms: which columns it has, and how each run of them is stored."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cdajax.errors import InputError
from cdajax.formulas.codings import Coding
from cdajax.formulas.language.factors import Factor, Logical, with_own_level
from cdajax.runtime.arrays import slices
from cdajax.tables.limits import MAX_LEVELS, check_size
from cdajax.terms import Design, Levels, Term, as_term

_BLOCK_CELLS = 2**17  # rows are filled a block at a time, so that temporaries stay in cache
# From so many columns on, passes over a factor are faster by an index. A narrow model reads few rows, for many chains
# at once, which favours a matrix.
_LEAST_INDEXED, _LEAST_INDEXED_IF_WIDE, _WIDE = 16, 8, 64

Variable = Factor | Term | np.ndarray
Values = Mapping[str, Variable]


class _Coded(NamedTuple):
    """A variable's column `labels`, a `table` of values, and each row's place in it (None: its own)."""

    labels: list[str]
    table: Any
    codes: np.ndarray | None


def fixed_design(codings: list[Coding], values: Values, rows: int) -> tuple[Design, tuple[str, ...]]:
    """Return the design of `codings` and the names of its columns."""
    for name, value in values.items():
        if isinstance(value, Factor):
            _check_levels(name, value)
    width = sum(math.prod(_width(values[name], full) for name, full in coding) for coding in codings)
    check_size(rows, width, "The design matrix", stored=0)

    runs = [[_coded(name, values[name], full) for name, full in coding] for coding in codings]
    names = [name for run in runs for name in _names(run)]
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{count} coefficients would be named {name!r}. Rename the column or the level.")
    compact = [_compact(run, _LEAST_INDEXED_IF_WIDE if width > _WIDE else _LEAST_INDEXED) for run in runs]
    check_size(rows, width, "The design matrix", stored=width - sum(term.count - 1 for term in compact if term))
    terms: list[Any] = []
    for is_dense, pairs in itertools.groupby(zip(compact, runs, strict=True), key=lambda pair: pair[0] is None):
        own_terms, own_runs = zip(*pairs, strict=True)
        terms += [_written_out(own_runs, rows)] if is_dense else own_terms
    return Design.of(*terms), tuple(names)


def _names(run: list[_Coded]) -> list[str]:
    return [":".join(labels) or "Intercept" for labels in itertools.product(*(part.labels for part in run))]


def _compact(run: list[_Coded], least_indexed: int) -> Term | None:
    """Return a run of columns as a term of its own, if it is one already or is cheaper as an index."""
    if len(run) == 1 and isinstance(run[0].table, Term):
        return run[0].table
    count = math.prod(len(part.labels) for part in run)
    if count < least_indexed or any(part.codes is None for part in run):
        return None
    index, has_column = np.int32(0), None
    for labels, table, codes in run:
        is_marked = table.max(axis=1) == 1
        if np.count_nonzero(table) != is_marked.sum():  # a level with several columns, as in sum contrasts
            return None
        index = index * np.int32(len(labels)) + table.argmax(axis=1).astype(np.int32)[codes]
        if not is_marked.all():
            has_column = is_marked.astype(np.int8)[codes] * (1 if has_column is None else has_column)
    return Levels(index, has_column, count=count)


def _written_out(runs: Sequence[list[_Coded]], rows: int) -> Term:
    """Write runs of columns straight into one array."""
    edges = np.cumsum([0, *(len(_names(run)) for run in runs)])
    X = np.empty((rows, edges[-1]))
    for block in slices(rows, max(256, _BLOCK_CELLS // edges[-1])):
        for run, first, last in zip(runs, edges, edges[1:], strict=False):
            factors = [table[block] if codes is None else table[codes[block]] for _, table, codes in run]
            product, *others = [each.dense() if isinstance(each, Term) else each for each in factors] or [
                np.ones((1, 1))
            ]
            for factor in others:
                with np.errstate(all="ignore"):
                    product = (product[:, :, None] * factor[:, None, :]).reshape(len(factor), -1)
                if not np.isfinite(product).all():
                    raise InputError(f"The product {_names(run)[0]!r} overflows. Rescale its columns.")
            X[block, first:last] = product
    return as_term(X)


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


def _width(value: Variable, full: bool) -> int:
    return len(value.labels.categories) - (not full) if isinstance(value, Factor) else math.prod(value.shape[1:])


def _coded(name: str, value: Variable, full: bool) -> _Coded:
    if isinstance(value, Factor):
        levels = value.labels.categories.tolist()
        contrast = with_own_level(value.contrast, levels)
        contrasts = (contrast.code_with_intercept if full else contrast.code_without_intercept)(levels)
        names = [name] if isinstance(contrast, Logical) and not full else [f"{name}[{own}]" for own in contrasts.labels]
        return _Coded(names, contrasts.matrix, value.labels.codes)
    if len(value.shape) == 1:
        return _Coded([name], value[:, None], None)
    labels = value.labels() if isinstance(value, Term) else range(value.shape[1])
    return _Coded([f"{name}[{label}]" for label in labels], value, None)
