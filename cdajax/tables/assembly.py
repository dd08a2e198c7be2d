"""The steps from columns to arrays that training data and new data share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cdajax.errors import InputError
from cdajax.tables.expressions import Evaluator
from cdajax.tables.formula import Formula
from cdajax.tables.frames import Places, as_series, complete_rows
from cdajax.tables.functions import Factor
from cdajax.tables.recipe import is_scalar
from cdajax.tables.values import as_numbers, check_finite

ROLES = ("trials", "weights", "offset", "exposure")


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


def role_arrays(
    parsed: Formula, evaluator: Evaluator, given: Mapping[str, np.ndarray], y: np.ndarray | None
) -> dict[str, np.ndarray | None]:
    """Return each of `ROLES`, from the keywords and the formula together. Only ``cbind`` needs the outcome `y`."""
    arrays = {role: given.get(role) for role in ROLES}
    if parsed.trials is not None or parsed.failures is not None:
        counts = evaluator.numbers(parsed.failures or parsed.trials)
        arrays["trials"] = counts + y if parsed.failures else counts
    for node in parsed.offsets:
        offset = evaluator.numbers(node)
        arrays["offset"] = offset if arrays["offset"] is None else arrays["offset"] + offset
    return arrays


def fixed_values(parsed: Formula, evaluator: Evaluator) -> dict[str, Factor | np.ndarray]:
    """Return the variables of the fixed terms, by label."""
    labels = dict.fromkeys(label for term in parsed.terms for label in term)
    return {label: evaluator.predictor(parsed.variables[label]) for label in labels}


def slope_values(parsed: Formula, name: str, evaluator: Evaluator) -> np.ndarray | None:
    """Return what multiplies the effects of the group term `name`, or None if they are intercepts."""
    slope, factor = parsed.groups[name]
    grouping, covariate = ":".join(factor), None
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
    return covariate
