"""From a formula and a table to the arrays of a regression, and the recipe that makes them from other tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cdajax.errors import InputError, suggest
from cdajax.tables.assembly import ROLES, complete_data, fixed_values, role_arrays, slope_values
from cdajax.tables.column_types import learn_type
from cdajax.tables.formula import Formula, parse_formula
from cdajax.tables.frames import Places, as_series, column_names, take_columns
from cdajax.tables.functions import Factor
from cdajax.tables.learning import Learner
from cdajax.tables.levels import combine
from cdajax.tables.matrix import fixed_matrix
from cdajax.tables.recipe import GroupLevels, Recipe, find_sources
from cdajax.tables.syntax import name_of, names_in, spell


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
    rows
        The positions in the table of the rows kept, or None if all are.
    place
        Names a kept row as the user knows it.
    recipe
        What `cdajax.tables.new_rows.NewTable` needs to make the same columns from another table.
    """

    X: np.ndarray
    names: tuple[str, ...]
    y: np.ndarray
    response: str
    columns: dict[str, np.ndarray | None]
    groups: dict[str, GroupTerm]
    rows: np.ndarray | None
    place: Places
    recipe: Recipe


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
    parsed, namespace = parse_formula(formula), namespace or {}
    for role in columns.keys() - set(ROLES):
        raise InputError(f"{role!r} is not a role that a column can have. {suggest(role, ROLES)}")
    data, places, given = complete_data(*_take_columns(parsed, frame, columns, namespace), columns, drop_missing)
    learner = Learner(data, places, namespace)
    y = learner.numbers(parsed.response, outcome=True)
    if "trials" in given and (parsed.trials is not None or parsed.failures is not None):
        raise InputError("The formula's response already gives the trials. Leave out `trials`.")
    arrays = role_arrays(parsed, learner, given, y)
    groups, levels = _group_terms(parsed, learner)
    values = fixed_values(parsed, learner)
    X, names = fixed_matrix(parsed.terms, values, len(places))

    memory = learner.memory
    memory.factors.update({k: v.labels.categories.tolist() for k, v in values.items() if isinstance(v, Factor)})
    inner = {name for node in parsed.expressions() if name_of(node) is None for name in names_in(node)}
    for name in parsed.names():
        if name in data:
            memory.columns[name] = learn_type(data[name], in_expression=name in inner)
    recipe = Recipe(names, find_sources(dict(columns), given), levels, formula, memory)

    # Copies, so that a later change to the table cannot reach the model.
    arrays = {role: None if array is None else array.copy() for role, array in arrays.items()}
    return Design(X, names, y.copy(), spell(parsed.response), arrays, groups, places.kept, places, recipe)


def _take_columns(
    parsed: Formula, frame: Any, columns: Mapping[str, Any], namespace: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], Places]:
    """Gather the columns that are used, and the caller's arrays that have a value for each row."""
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
    for name in outside:
        if getattr(namespace.get(name), "shape", None) == (len(places),):
            data[name] = as_series(namespace[name], repr(name))
    return data, places


def _group_terms(parsed: Formula, learner: Learner) -> tuple[dict[str, GroupTerm], dict[str, GroupLevels]]:
    groups, levels = {}, {}
    for name, (slope, factor) in parsed.groups.items():
        factors = [learner.labels(parsed.variables[label]) for label in factor]
        codes, columns = combine(factors)
        labels = pd.Categorical.from_codes(codes, _join(columns) if len(factors) > 1 else factors[0].categories)
        if len(labels.categories) == 1:
            raise InputError(
                f"The grouping factor {':'.join(factor)!r} has only one level, {str(labels[0])!r}, so there is no "
                "spread between groups to estimate. Remove its term from the formula."
            )
        groups[name] = GroupTerm(labels, slope_values(parsed, name, learner))
        levels[name] = GroupLevels(columns, bool(slope))
    return groups, levels


def _join(columns: list[list]) -> pd.Index:
    """Label the combinations of crossed factors "a:b"."""
    levels = list(zip(*(map(str, column) for column in columns), strict=True))
    names = [":".join(level) for level in levels]
    if len(set(names)) < len(names):  # ("a:b", "c") and ("a", "b:c") are different groups
        names = [":".join(map(repr, level)) for level in levels]
    return pd.Index(names)
