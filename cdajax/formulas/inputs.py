"""From a table's columns to terms. Training rows and new rows differ only in their evaluator."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cdajax.errors import InputError
from cdajax.formulas.codings import choose_codings, left_out_by_r
from cdajax.formulas.contrasts import Variable, fixed_design
from cdajax.formulas.group_terms import correlate, group_terms
from cdajax.formulas.language.evaluator import Evaluator
from cdajax.formulas.language.factors import Factor, logical_factor
from cdajax.formulas.language.formula import Formula
from cdajax.formulas.recipe import is_scalar
from cdajax.models.observations import days_of
from cdajax.models.structures import Structure
from cdajax.tables.frames import Places, as_series, complete_rows
from cdajax.tables.times import time_kind
from cdajax.tables.values import as_numbers
from cdajax.terms import Design, Term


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
    structures, notices
        For training rows, the priors of the groups whose effects are not independent. For new ones, by field, what the
        user should know of how it treated them.
    """

    design: Design
    names: tuple[str, ...]
    groups: tuple[Term, ...]
    levels: dict[str, list]
    y: Any
    columns: dict[str, np.ndarray]
    place: Places
    structures: tuple[Structure, ...] = ()
    notices: Mapping[str, str] = {}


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
    levels: dict[str, list] = {}
    for bar in parsed.bars:
        own = list(group_terms(parsed, bar, evaluator))
        groups, levels = groups + [term for term, _ in own], levels | {term.name: labels for term, labels in own}
        if bar.is_correlated and len(own) > 1 and evaluator.expects_every_level:
            prior = correlate(bar, [term for term, _ in own], list(evaluator.memory.correlated))
            evaluator.memory.correlated[prior.name] = list(prior.terms)
            evaluator.structures.append(prior)
    labels = dict.fromkeys(label for product in parsed.terms for label in product)
    values = {label: evaluator.predictor(parsed.variables[label]) for label in labels}
    for name, value in values.items():
        if isinstance(value, Term) and value.has_scale:
            if [product for product in parsed.terms if name in product] != [(name,)]:
                raise InputError(f"{name} has a standard deviation of its own, so add it to the formula on its own.")
            groups.append(replace(value, name=name))
            levels[name], parsed = value.labels(), replace(parsed, terms=[p for p in parsed.terms if p != (name,)])
    design, names = _fixed_part(parsed, values, evaluator)
    notices = {}
    for name, call in parsed.fields.items():
        known = len(evaluator.structures)
        term, unseen, notices[name] = evaluator.field(name, call)
        levels[name] = evaluator.memory.fields[name].labels() if evaluator.structures[known:] else unseen
        # A field may be the sum of several parts, which are all laid out alike.
        parts = [part for prior in evaluator.structures[known:] for part in prior.terms if part != name]
        groups += [term, *(replace(term, name=part, has_scale=False) for part in parts)]
    extras = tuple(evaluator.structures), {name: text for name, text in notices.items() if text}
    return Inputs(design, names, tuple(groups), levels, y, columns, evaluator.places, *extras)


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
