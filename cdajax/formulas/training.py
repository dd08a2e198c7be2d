"""A formula on the training table, and the recipe that makes the same terms from other tables."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import pandas as pd

from cdajax.errors import InputError
from cdajax.formulas.column_types import learn_type
from cdajax.formulas.inputs import Inputs, assemble, complete_data, has_durations
from cdajax.formulas.language.field_calls import fields_replaced
from cdajax.formulas.language.formula import Formula, parse_formula
from cdajax.formulas.language.learner import Learner
from cdajax.formulas.language.syntax import CONSTANTS, name_of, names_in
from cdajax.formulas.noted import as_used, spelt_numbers
from cdajax.formulas.recipe import GroupLevels, LeftOut, Recipe, find_sources, is_scalar
from cdajax.models.alignment import check_aligned
from cdajax.tables.frames import Places, as_series, column_names, indexed_part, take_columns


def read_training(
    formula: str, frame: Any, *, columns: Mapping[str, Any], drop_missing: bool, namespace: Mapping[str, Any]
) -> tuple[Inputs, Recipe]:
    """Evaluate a formula on a table. The arguments are those of `cdajax.from_formula`, but for `columns`.

    That holds the trials, weights, offset and exposure.

    Examples
    --------
    >>> table = {"y": ["no", "Yes", "no"], "x": [1, 2, 3], "g": ["b", "a", "b"]}
    >>> inputs, _ = read_training("y ~ x + g", table, columns={"weights": 2}, drop_missing=False, namespace={})
    >>> inputs.names, inputs.y
    (('Intercept', 'x', 'g[b]'), array([0., 1., 0.]))
    """
    parsed = parse_formula(formula, fields_replaced(namespace))
    taken, all_places = _take_columns(parsed, as_used(frame, parsed, columns), columns, namespace)
    data, places, given = complete_data(taken, all_places, columns, drop_missing)
    learner = Learner(data, places, namespace, spelt_numbers(frame))
    inputs = assemble(parsed, learner, given)
    for note in learner.notes:
        warnings.warn(note, stacklevel=3)

    inner = {name for node in parsed.expressions() if name_of(node) is None for name in names_in(node)}
    for name in parsed.names():
        if name in data:
            learner.memory.columns[name] = learn_type(data[name], in_expression=name in inner)
    groups = {name: learner.groups.get(name, GroupLevels([labels], False)) for name, labels in inputs.levels.items()}
    sources, in_days = find_sources(dict(columns), given), has_durations(data, columns)
    recipe = Recipe(inputs.names, sources, groups, formula, learner.memory, exposure_in_days=in_days)
    if places.kept is not None:
        arrays = {f"{role}=": own for role, own in columns.items() if own is not None and not is_scalar(own)}
        counts = {name: int(as_series(own, name).isna().sum()) for name, own in (taken | arrays).items()}
        by_column = {name: count for name, count in counts.items() if count}
        recipe = replace(recipe, left_out=LeftOut(len(all_places) - len(places), by_column))
    # Copies, so that a later change to the table cannot reach the model.
    return inputs._replace(y=inputs.y.copy(), columns={k: v.copy() for k, v in inputs.columns.items()}), recipe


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
    wanted = [name for name in parsed.names() if name not in outside and (name in in_table or name not in CONSTANTS)]
    for name in wanted:
        if name not in in_table:
            _check_not_foreign(name, in_table)
    wanted += [value for value in columns.values() if isinstance(value, str)]
    if not wanted:
        raise InputError("The formula uses no column of the table. Its response should be one.")
    data, places = take_columns(frame, list(dict.fromkeys(wanted)))
    found = {name: _in_scope(name, namespace) for name in outside}
    by_row = {name: values for name, values in found.items() if _length(values) == (len(places),)}
    others = {f"`{name}`": values for name, values in (*columns.items(), *by_row.items())}
    check_aligned({"the table": indexed_part(frame, wanted), **others})
    data |= {
        name: as_series(own, repr(name)) for name, own in by_row.items() if name in namespace and len(own.shape) == 1
    }
    return data, places


def _check_not_foreign(name: str, columns: set) -> None:
    """Recognise the spellings of Stata and pandas."""
    first, _, rest = name.partition(".")
    if rest in columns and re.fullmatch(r"c|i|ib\w+", first):
        raise InputError(
            f"The table has no column {name!r}. For Stata's i.{rest} write C({rest}), and for c.{rest} write {rest}."
        )
    if first in columns and rest.startswith("dt."):
        raise InputError(
            f"A formula cannot read {name}. Write year({first}), month({first}), or for a duration days({first})."
        )


def _in_scope(name: str, namespace: Mapping[str, Any]) -> Any:
    first, *attributes = [name] if name in namespace else name.split(".")
    return reduce(lambda owner, attribute: getattr(owner, attribute, None), attributes, namespace[first])


def _length(values: Any) -> tuple[int, ...]:
    shape = getattr(values, "shape", ())
    return shape[:1] if isinstance(shape, tuple) else ()
