"""A result's groups, whichever generation of ArviZ holds them, and arrays that must fit in memory."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cdajax.errors import InputError
from cdajax.formulas.recipe import Recipe
from cdajax.sampling.coordinates import label_text, stored_name
from cdajax.sampling.memory import free_bytes
from cdajax.tables.levels import plain

_USABLE_SHARE = 0.5  # of the free memory: almost anything done with an array makes another


def groups_of(result: Any) -> dict[str, xr.Dataset]:
    """Return the groups of an `InferenceData`, a `DataTree` or a dict. A lone dataset is a posterior."""
    if isinstance(result, xr.DataTree):
        groups = {str(name): child.to_dataset() for name, child in result.children.items()}
        return groups or {"posterior": result.to_dataset()}
    if isinstance(result, xr.Dataset):
        return {"posterior": result}
    if isinstance(result, Mapping) and all(isinstance(group, xr.Dataset) for group in result.values()):
        return dict(result)
    raise InputError(f"The result is a {type(result).__name__}. Pass what cdajax.sample or cdajax.load returned.")


def check_result(result: Any, recipe: Recipe, facts: Mapping[str, Any]) -> tuple[xr.Dataset, xr.Dataset]:
    """Require that `result` is this model's. Return its posterior or else its prior, and the moments of the rest.

    `facts` are what the result's attributes must say, where it has them.
    """
    groups = groups_of(result)
    draws, moments = groups.get("posterior", groups.get("prior")), groups.get("posterior_moments", xr.Dataset())
    if draws is None or not {"chain", "draw"} <= set(draws.dims):
        raise InputError("The result has no posterior with a chain and a draw dimension. Pass what sample returned.")
    cure = "Pass the model that was sampled."
    for key, own in facts.items():
        theirs = draws.attrs.get(key, own)
        if own is not None and not (np.isclose(theirs, own, 1e-12) if isinstance(own, float) else theirs == own):
            raise InputError(f"The result's {key} is {theirs}, but the model's is {own}. {cure}")
    labels: dict[str, Any] = {"beta": recipe.names}
    labels |= {f"u_{name}": group.levels[0] for name, group in recipe.groups.items()}
    for name, own in labels.items():
        values = draws.get(stored_name(name), moments.get(stored_name(name)))
        if values is None:
            raise InputError(f"The result has no {name!r}, which the model has. {cure}")
        leading = ("chain", "draw") if stored_name(name) in draws else ("statistic",)
        dimension = next((dim for dim in values.dims if dim not in leading), None)
        theirs = [] if dimension is None else values[dimension].to_index().tolist()
        is_crossed = name != "beta" and len(recipe.groups[name[2:]].levels) > 1
        if len(theirs) != len(own) or not (is_crossed or all(map(_same_label, theirs, own))):
            raise InputError(f"The result's {name!r} has other labels than the model's. {cure}")
    for name in map(str, [*draws.data_vars, *moments.data_vars]):
        if name.startswith("u_") and name not in map(stored_name, labels):
            raise InputError(f"The result has {name!r}, which the model does not. {cure}")
    return draws, moments


def _same_label(theirs: Any, own: Any) -> bool:
    """Labels that netCDF has no type for come back as text, and a time in any zone."""
    if label_text(theirs) == label_text(own) or plain(theirs) == plain(own):
        return True
    with suppress(ValueError, TypeError):
        return plain(pd.Timestamp(theirs)) == plain(own)
    return False


def allocate(draws: int, rows: int, what: str, cure: str, dtype: type = np.float64) -> np.ndarray:
    """Return an empty array of shape (`draws`, `rows`), or refuse one that cannot fit."""
    size, room = draws * rows * np.dtype(dtype).itemsize, _USABLE_SHARE * free_bytes()
    if size <= room:
        with suppress(MemoryError):
            return np.empty((draws, rows), dtype)
    raise InputError(
        f"{draws:,} draws of {rows:,} {what} would take {size / 1e9:,.1f} GB, which does not fit in memory with room "
        f"to work on them. {cure}"
    )
