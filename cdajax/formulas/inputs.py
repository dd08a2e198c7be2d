"""From a table's columns to terms. Training rows and new rows differ only in their evaluator."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cdajax.errors import InputError
from cdajax.formulas.contrasts import fixed_design
from cdajax.formulas.language.evaluator import Evaluator
from cdajax.formulas.language.formula import Formula
from cdajax.formulas.recipe import is_scalar
from cdajax.tables.frames import Places, as_series, complete_rows
from cdajax.tables.values import as_numbers, check_finite
from cdajax.terms import Design, Levels, Term


class Inputs(NamedTuple):
    """What n rows bring to a model. All numbers are finite, and in the user's units.

    Attributes
    ----------
    design, names
        The terms whose effects are coefficients, and the name of each.
    groups, levels
        The terms with a learned scale: "g" for (1|g), "x|g" for (0 + x|g). `levels` holds the labels of each one's
        effects that the model does not know yet, which for training rows are all of them.
    y, columns
        The outcome, if it was asked for, and any trials, weights, offset and exposure, all of shape (n,).
    place
        Names a row as the user knows it, and knows which of the table's rows were kept.
    """

    design: Design
    names: tuple[str, ...]
    groups: tuple[Term, ...]
    levels: dict[str, list]
    y: Any
    columns: dict[str, np.ndarray]
    place: Places


def complete_data(
    data: dict[str, pd.Series], places: Places, columns: Mapping[str, Any], drop_missing: bool
) -> tuple[dict[str, pd.Series], Places, dict[str, np.ndarray]]:
    """Keep the complete rows. Return them with the numbers of `columns`: names in `data`, arrays or numbers."""
    data, rows, sources = dict(data), len(places), {}
    for role, value in columns.items():
        if isinstance(value, str):
            sources[role] = value
        elif value is not None:
            sources[role] = name = f"{role}="  # the keyword, which a column may be named after
            data[name] = as_series(np.full(rows, value) if is_scalar(value) else value, f"`{role}`")
            if len(data[name]) != rows:
                raise InputError(f"`{role}` has {len(data[name]):,} values, but the table has {rows:,} rows.")

    kept = complete_rows(data, places, drop_missing)
    if kept is not None:
        data = {name: column.iloc[kept].reset_index(drop=True) for name, column in data.items()}
        places = Places(places.table_index, kept)
    return data, places, {role: as_numbers(data[name], name, places) for role, name in sources.items()}


def assemble(parsed: Formula, evaluator: Evaluator, given: Mapping[str, np.ndarray]) -> Inputs:
    """Evaluate a formula. `given` holds the `columns` that came as keywords, to which the formula may add."""
    y, columns = None if parsed.response is None else evaluator.numbers(parsed.response, outcome=True), dict(given)
    if parsed.trials is not None or parsed.failures is not None:
        if "trials" in given:
            raise InputError("The formula's response already gives the trials. Leave out `trials`.")
        columns["trials"] = evaluator.numbers(parsed.failures or parsed.trials) + (y if parsed.failures else 0)
    for node in parsed.offsets:
        columns["offset"] = columns.get("offset", 0) + evaluator.numbers(node)

    groups: list[Term] = []
    levels = {}
    for name, (slope, factor) in parsed.groups.items():
        factors = [evaluator.labels(parsed.variables[label]) for label in factor]
        codes, count, levels[name] = evaluator.group_levels(name, factors, bool(slope))
        groups.append(Levels(codes, _slope_values(parsed, name, evaluator), count=count, name=name, has_scale=True))
    labels = dict.fromkeys(label for product in parsed.terms for label in product)
    values = {label: evaluator.predictor(parsed.variables[label]) for label in labels}
    for name, value in values.items():
        if isinstance(value, Term) and value.has_scale:
            if [product for product in parsed.terms if name in product] != [(name,)]:
                raise InputError(f"{name} has a standard deviation of its own, so add it to the formula on its own.")
            groups.append(replace(value, name=name))
            levels[name], parsed = value.labels(), replace(parsed, terms=[p for p in parsed.terms if p != (name,)])
    design, names = fixed_design(parsed.terms, values, len(evaluator.places))
    return Inputs(design, names, tuple(groups), levels, y, columns, evaluator.places)


def _slope_values(parsed: Formula, name: str, evaluator: Evaluator) -> np.ndarray | None:
    """Return what multiplies the effects of the group term `name`, or None if they are intercepts."""
    slope, factor = parsed.groups[name]
    grouping, covariate = ":".join(factor), None
    for label in slope:
        value = evaluator.predictor(parsed.variables[label])
        if not isinstance(value, np.ndarray) or value.ndim > 1:
            raise InputError(
                f"A group slope must be one numeric column, and {label!r} is not. For a factor, write "
                f"(1|{grouping}:{label}), or a slope on one level, as in (0 + I(x == 'level')|{grouping})."
            )
        with np.errstate(all="ignore"):
            covariate = value.copy() if covariate is None else covariate * value
        check_finite(covariate, name, evaluator.places)
    return covariate
