"""From a table's columns to terms. Training rows and new rows differ only in their evaluator."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cdajax.errors import InputError
from cdajax.formulas.codings import choose_codings, left_out_by_r
from cdajax.formulas.contrasts import Variable, fixed_design
from cdajax.formulas.language.evaluator import Evaluator
from cdajax.formulas.language.factors import Factor, logical_factor
from cdajax.formulas.language.formula import Formula
from cdajax.formulas.recipe import is_scalar
from cdajax.models.observations import days_of
from cdajax.tables.frames import Places, as_series, complete_rows
from cdajax.tables.times import time_kind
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
    numbers = {}
    for role, name in sources.items():
        days = days_of(data[name]) if role == "exposure" else None
        numbers[role] = as_numbers(data[name], name, places) if days is None else days
    return data, places, numbers


def has_durations(data: Mapping[str, pd.Series], columns: Mapping[str, Any]) -> bool:
    """Say whether the exposure is given as durations, for the `data` that `complete_data` returned."""
    source = columns.get("exposure")
    return source is not None and time_kind(data[source if isinstance(source, str) else "exposure="]) == "duration"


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
    design, names = _fixed_part(parsed, values, evaluator)
    return Inputs(design, names, tuple(groups), levels, y, columns, evaluator.places)


def _fixed_part(parsed: Formula, values: dict[str, Variable], evaluator: Evaluator) -> tuple[Design, tuple[str, ...]]:
    memory = evaluator.memory
    values = {name: logical_factor(np.asarray(own)) if name in memory.logicals else own for name, own in values.items()}
    factors = [name for name in parsed.variables if isinstance(values.get(name), Factor)]
    left_out = left_out_by_r(parsed.terms, factors) if memory.codes_as_r else set()
    if left_out:
        simpler = " + ".join(sorted(":".join(sorted(part)) or "1" for part in left_out)[:8])
        evaluator.notes.append(
            f"As in R, the formula's interactions leave out the effect of {simpler}, so the model depends on which "
            f"level of a factor comes first. Unless you mean that, add {simpler} to the formula."
        )
    return fixed_design(choose_codings(parsed.terms, set(factors), left_out), values, len(evaluator.places))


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
