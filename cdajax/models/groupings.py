"""Checking users' groups, once, on the host."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from cdajax.errors import InputError, one_line
from cdajax.models.alignment import names_of_columns
from cdajax.models.observations import Source, check_column
from cdajax.terms import Levels

if TYPE_CHECKING:
    from cdajax.models.model import Model


def is_column(values: Any) -> bool:
    return hasattr(values, "__len__") and not isinstance(values, str | bytes) and getattr(values, "ndim", 1) > 0


def _check_labels(name: str, values: Any, num_rows: int) -> tuple[np.ndarray, list]:
    import pandas as pd  # loads only for those who use groups

    if type(values).__module__.startswith("pyarrow"):
        values = values.to_pandas()
    if np.ma.isMaskedArray(values):
        values = np.where(np.ma.getmaskarray(values), None, values.data.astype(object))  # type: ignore[call-overload]
    shape = getattr(values, "shape", (len(values),)) if is_column(values) else ()
    if shape == (num_rows, 1):
        values = np.asarray(values)[:, 0]
    elif shape != (num_rows,) or isinstance(values, Mapping | set):
        raise InputError(
            f"The labels of group {name!r} have shape {shape}, but `X` has {num_rows} rows. Give one label per row, "
            "and a dict such as {'school': ..., 'year': ...} for several factors."
        )
    try:
        labels = pd.Categorical(values if hasattr(values, "dtype") else pd.Series(list(values)))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(f"The labels of group {name!r} must be strings or numbers ({error}). Convert them.") from None
    if (is_missing := labels.codes < 0).any():
        raise InputError(
            f"Group {name!r} has no label in row {is_missing.argmax()} (missing in {is_missing.sum():,} of "
            f"{num_rows:,} rows). Drop those rows, or give them a level of their own."
        )
    used, codes = np.unique(labels.codes, return_inverse=True)
    names = labels.categories[used].tolist()
    if len(names) == 1:
        raise InputError(
            f"The grouping factor {name!r} has only one level, {str(names[0])!r}, so there is no spread between groups "
            "to estimate. Remove it from `groups`."
        )
    return codes, names


def by_name(groups: Any, default: str) -> Mapping:
    """Read the `groups` of `from_arrays` or `predict`: one column of labels, or a dict or a frame of them."""
    if (names := names_of_columns(groups)) is not None:
        return {name: groups[name] for name in names}
    return groups if isinstance(groups, Mapping) else {default: groups}


def is_slope(values: Any) -> bool:
    """Say whether a group is given as (labels, x)."""
    return isinstance(values, tuple) and len(values) == 2 and is_column(values[0])


def group_parts(groups: Any) -> dict[str, Any]:
    """Return every column of labels or slopes in `groups`, by what a message calls it."""
    parts = {}
    for name, values in by_name(groups, "groups").items():
        parts[f"the labels of {name!r}"], parts[f"the slope of {name!r}"] = (
            values if is_slope(values) else (values, None)
        )
    return parts


def check_groups(groups: Any, num_rows: int) -> tuple[list[Levels], dict[str, list]]:
    """Return the terms for the `groups` of `from_arrays`, and each one's labels."""
    own_name = getattr(groups, "name", None)
    groups = by_name(groups, own_name if isinstance(own_name, str) and own_name else "group")
    terms, levels = [], {}  # type: ignore[var-annotated]
    for key, values in groups.items():
        name, covariate = str(key), None
        if not name or name in levels:
            raise InputError(f"The groups are called {list(groups)}. Give each a name of its own.")
        if is_slope(values):
            values, covariate = values[0], check_column(name, values[1], num_rows, Source())
        codes, levels[name] = _check_labels(name, values, num_rows)
        terms.append(Levels(codes, covariate, count=len(levels[name]), name=name, has_scale=True))
    return terms, levels


def undetermined_scales(model: "Model") -> list[str]:
    """Say of each group intercept with at most one trial to a level that no number of draws will find its spread."""
    if not model.family.has_trials:
        return []
    about, size = model.description, np.asarray(model.rows.size)
    names = [
        one_line(term.name)
        for term in model.partitions
        if term.covariate is None
        and not any(term.name in structure.terms for structure in model.structures)
        and (term.by_level(size).max() <= 1 or (about.family == "bernoulli" and term.count == about.num_rows))
    ]
    return [
        f"The data cannot determine `sd_{name}`: each level of `{name}` has a single outcome of 0 or 1, which shows "
        "nothing of how levels differ. Remove that group term, or group the rows more coarsely."
        for name in names
    ]
