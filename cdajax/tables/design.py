"""From a formula and a table to the arrays of a regression."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cdajax.errors import InputError, suggest
from cdajax.tables.expressions import Evaluator, Factor
from cdajax.tables.formula import Formula, parse_formula
from cdajax.tables.frames import Places, as_series, column_names, complete_rows, take_columns
from cdajax.tables.matrix import fixed_matrix
from cdajax.tables.syntax import spell
from cdajax.tables.values import as_numbers, check_finite

_ROLES = ("trials", "weights", "offset", "exposure")


@dataclass(frozen=True)
class GroupTerm:
    """One effect per level of `labels`, multiplied by `covariate`, which is None for an intercept."""

    labels: pd.Categorical
    covariate: np.ndarray | None


@dataclass(frozen=True)
class Design:
    """The arrays that a formula describes. All numbers are finite float64.

    Attributes
    ----------
    X, names
        The fixed effects, of shape (n, p) in C order, and the name of each column.
    y, response
        The outcome, of shape (n,), and its name.
    columns
        "trials", "weights", "offset" and "exposure": each of shape (n,), or None.
    groups
        The group terms, by name: "g" for (1|g), "x|g" for (0 + x|g).
    rows, dropped
        The positions in the table of the rows kept (None if all are), and how many were left out.
    place
        Names a kept row as the user knows it.
    """

    X: np.ndarray
    names: tuple[str, ...]
    y: np.ndarray
    response: str
    columns: dict[str, np.ndarray | None]
    groups: dict[str, GroupTerm]
    rows: np.ndarray | None
    dropped: int
    place: Places


def formula_columns(formula: str) -> set[str]:
    """Return the names of the columns that a formula reads.

    Examples
    --------
    >>> sorted(formula_columns("y ~ np.log(x) + (1|`home town`)"))
    ['home town', 'x', 'y']
    """
    return set(parse_formula(formula).names())


def build_design(
    formula: str,
    frame: Any,
    *,
    columns: Mapping[str, str | ArrayLike | None],
    drop_missing: bool = False,
    namespace: Mapping[str, Any] | None = None,
) -> Design:
    """Evaluate a formula on a table.

    Parameters
    ----------
    formula
        In the notation of lme4 and Bambi. It is code: its functions are called.
    frame
        A pandas or Polars frame, or a dict of arrays.
    columns
        For any of "trials", "weights", "offset" and "exposure": a column name, a value for each row of `frame`
        (matched by position), one number, or None.
    drop_missing
        Leave out rows with a missing value in a column that is used, instead of raising an error.
    namespace
        Functions and values for the formula, besides the table's columns and `np`.

    Examples
    --------
    >>> table = {"y": ["no", "Yes", "no"], "x": [1, 2, 3], "g": ["b", "a", "b"]}
    >>> design = build_design("y ~ x + g", table, columns={"weights": 2})
    >>> design.names, design.y
    (('Intercept', 'x', 'g[b]'), array([0., 1., 0.]))
    """
    parsed = parse_formula(formula)
    evaluator, given = _complete_data(parsed, frame, columns, drop_missing, namespace or {})
    places = evaluator.places
    y = evaluator.numbers(parsed.response, outcome=True)

    arrays = {role: given.get(role) for role in _ROLES}
    if parsed.trials is not None or parsed.failures is not None:
        if "trials" in given:
            raise InputError("The formula's response already gives the trials. Leave out `trials`.")
        counts = evaluator.numbers(parsed.failures or parsed.trials)
        arrays["trials"] = counts + y if parsed.failures else counts
    for node in parsed.offsets:
        offset = evaluator.numbers(node)
        arrays["offset"] = offset if arrays["offset"] is None else arrays["offset"] + offset

    groups = _group_terms(parsed, evaluator)
    labels = dict.fromkeys(label for term in parsed.terms for label in term)
    values = {label: evaluator.predictor(parsed.variables[label]) for label in labels}
    X, names = fixed_matrix(parsed.terms, values, len(places))
    # Copies, so that a later change to the table cannot reach the model.
    arrays = {role: None if array is None else array.copy() for role, array in arrays.items()}
    dropped = len(places.table_index) - len(places)
    return Design(X, names, y.copy(), spell(parsed.response), arrays, groups, places.kept, dropped, places)


def _complete_data(
    parsed: Formula, frame: Any, columns: Mapping[str, Any], drop_missing: bool, namespace: Mapping[str, Any]
) -> tuple[Evaluator, dict[str, np.ndarray]]:
    """Gather all that has a value per row, keep the complete rows, and return them with the given `columns`."""
    for role in columns.keys() - set(_ROLES):
        raise InputError(f"{role!r} is not a role that a column can have. {suggest(role, _ROLES)}")
    in_table = set(column_names(frame))
    outside = [
        name
        for name in parsed.names()
        if name not in in_table and (name in namespace or ("." in name and name.split(".")[0] in namespace))
    ]
    wanted = [name for name in parsed.names() if name not in outside]
    wanted += [value for value in columns.values() if isinstance(value, str)]
    if not wanted:
        raise InputError("The formula uses no column of the table. Its response should be one.")
    data, places = take_columns(frame, list(dict.fromkeys(wanted)))
    rows = len(places)
    for name in outside:
        if getattr(namespace.get(name), "shape", None) == (rows,):
            data[name] = as_series(namespace[name], repr(name))

    sources = {}
    for role, value in columns.items():
        if isinstance(value, str):
            sources[role] = value
        elif value is not None:
            sources[role] = name = f"{role}="  # the keyword, which a column may be named after
            is_scalar = not isinstance(value, list | tuple) and np.ndim(value) == 0
            data[name] = as_series(np.full(rows, value) if is_scalar else value, f"`{role}`")
            if len(data[name]) != rows:
                raise InputError(f"`{role}` has {len(data[name]):,} values, but the table has {rows:,} rows.")

    kept = complete_rows(data, places, drop_missing)
    if kept is not None:
        data = {name: column.iloc[kept].reset_index(drop=True) for name, column in data.items()}
        places = Places(places.table_index, kept)
    given = {role: as_numbers(data[name], name, places) for role, name in sources.items()}
    return Evaluator(data, places, namespace), given


def _group_terms(parsed: Formula, evaluator: Evaluator) -> dict[str, GroupTerm]:
    groups = {}
    for name, (slope, factor) in parsed.groups.items():
        labels = _cross([evaluator.labels(parsed.variables[label]) for label in factor])
        grouping = ":".join(factor)
        if len(labels.categories) == 1:
            raise InputError(
                f"The grouping factor {grouping!r} has only one level, {str(labels[0])!r}, so there is no spread "
                "between groups to estimate. Remove its term from the formula."
            )
        covariate = None
        for label in slope:
            value = evaluator.predictor(parsed.variables[label])
            if isinstance(value, Factor) or value.ndim > 1:
                raise InputError(
                    f"A group slope must be one numeric column, and {label!r} is not. For a factor, write "
                    f"(1|{grouping}:{label}), or a slope on one level, as in (0 + I(x == 'level')|{grouping})."
                )
            with np.errstate(all="ignore"):
                covariate = value.copy() if covariate is None else covariate * value
            check_finite(covariate, name, evaluator.places)
        groups[name] = GroupTerm(labels, covariate)
    return groups


def _cross(factors: list[pd.Categorical]) -> pd.Categorical:
    """Return the combinations of levels that occur, labelled "a:b", without forming the others."""
    if len(factors) == 1:
        return factors[0].copy()
    codes = np.zeros(len(factors[0]), dtype=np.int64)
    for factor in factors:
        combined = codes * len(factor.categories) + factor.codes
        _, first, codes = np.unique(combined, return_index=True, return_inverse=True)
    levels = list(zip(*(map(str, factor[first].tolist()) for factor in factors), strict=True))
    names = [":".join(level) for level in levels]
    if len(set(names)) < len(names):  # ("a:b", "c") and ("a", "b:c") are different groups
        names = [":".join(map(repr, level)) for level in levels]
    return pd.Categorical.from_codes(codes, pd.Index(names))
