"""A recipe as JSON's numbers, texts, lists and dicts. Reading one back makes only data, and runs nothing."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import scipy  # its modules load on first use

from cdajax.formulas.fields import FIELDS, Field
from cdajax.formulas.recipe import ColumnType, Fitted, GroupLevels, LeftOut, Memory, Recipe
from cdajax.tables.levels import plain

_DTYPES = {"b": bool, "i": np.int64, "u": np.uint64, "f": np.float64, "U": str, "O": object}


def encode(value: Any) -> Any:
    """Return a value in JSON's terms, or raise a TypeError if it is not plain data."""
    if isinstance(value, np.generic) and value.dtype.kind in _DTYPES:
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, datetime.date | np.datetime64) and not pd.isna(value):
        return (
            {"date": value.isoformat()} if type(value) is datetime.date else {"time": pd.Timestamp(value).isoformat()}
        )
    if isinstance(value, datetime.timedelta | np.timedelta64) and not pd.isna(value):
        return {"duration": str(pd.Timedelta(value))}
    if isinstance(value, datetime.time):
        return {"clock": value.isoformat()}
    if isinstance(value, pd.Period):
        return {"period": value.ordinal, "frequency": value.freqstr}
    if type(value) in (set, frozenset):
        return {"set": sorted(map(encode, value), key=repr)}
    if type(value) is list:
        return list(map(encode, value))
    if type(value) is tuple:
        return {"tuple": list(map(encode, value))}
    if type(value) is dict:
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    if type(value) is np.ndarray and value.dtype.kind in _DTYPES:
        return {"array": encode(value.ravel().tolist()), "kind": value.dtype.kind, "shape": list(value.shape)}
    if isinstance(value, scipy.interpolate.PPoly) and value.axis == 0:
        return {"polynomials": encode(value.c), "breaks": encode(value.x), "extrapolate": value.extrapolate}
    raise TypeError(f"a {type(value).__name__} cannot be stored")


def decode(stored: Any) -> Any:
    """Undo `encode`."""
    match stored:
        case list():
            return list(map(decode, stored))
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case {"time": text}:
            return pd.Timestamp(text)
        case {"duration": text}:
            return pd.Timedelta(text)
        case {"clock": text}:
            return datetime.time.fromisoformat(text)
        case {"period": ordinal, "frequency": frequency}:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case {"set": items}:
            return set(map(decode, items))
        case {"tuple": items}:
            return tuple(map(decode, items))
        case {"dict": pairs}:
            return {decode(key): decode(item) for key, item in pairs}
        case {"array": items, "kind": kind, "shape": shape}:
            return np.array(decode(items), _DTYPES[kind]).reshape(shape)
        case {"polynomials": polynomials, "breaks": breaks, "extrapolate": extrapolate}:
            return scipy.interpolate.PPoly(decode(polynomials), decode(breaks), extrapolate)
        case dict():
            raise ValueError(f"a value has the unknown keys {list(stored)}")
    return stored


def is_storable(value: Any) -> bool:
    try:
        encode(value)
    except (TypeError, ValueError, RecursionError):
        return False
    return True


def _levels(levels: list | None) -> list | None:
    return None if levels is None else list(map(plain, levels))


def _write_field(field: Field) -> dict[str, Any]:
    def stored(value: Any) -> Any:
        return list(map(stored, value)) if isinstance(value, list) else None if value is None else plain(value)

    kind = next(name for name, kind in FIELDS.items() if kind is type(field))
    return {"kind": kind, "settings": {name: stored(value) for name, value in vars(field).items()}}


def write_recipe(recipe: Recipe) -> dict[str, Any]:
    """Return all of `recipe` but the training rows and the caller's functions."""
    memory = recipe.memory
    fitted = {label: item for label, item in memory.transforms.items() if is_storable(item.state)}
    unstored = dict.fromkeys(memory.transforms.keys() - fitted.keys(), "has settings that could not be saved")
    return {
        "coefficients": list(recipe.names),
        "formula": recipe.formula,
        "by_name": recipe.by_name,
        "left_out": recipe.left_out._asdict(),
        "sources": recipe.sources,
        "groups": {
            name: {"levels": list(map(_levels, group.levels)), "is_slope": group.is_slope}
            for name, group in recipe.groups.items()
        },
        "columns": {
            name: column._replace(categories=_levels(column.categories))._asdict()
            for name, column in memory.columns.items()
        },
        "factors": {label: _levels(levels) for label, levels in memory.factors.items()},
        "transforms": {
            label: dict(zip(item._fields, map(encode, item), strict=True)) for label, item in fitted.items()
        },
        "constants": {label: encode(value) for label, value in memory.constants.items()},
        "borrowed": sorted(memory.borrowed),
        "obstacles": memory.obstacles | unstored,
        "fields": list(map(_write_field, memory.fields.values())),
        "correlated": memory.correlated,
        "logicals": sorted(memory.logicals),
        "codes_as_r": memory.codes_as_r,
        "exposure_in_days": recipe.exposure_in_days,
    }


def read_recipe(stored: dict[str, Any], namespace: dict[str, Any]) -> Recipe:
    """Undo `write_recipe`, with the caller's functions taken from `namespace` by their whole names."""
    left_out = LeftOut(**stored.get("left_out", {}))
    memory = Memory(
        columns={name: ColumnType(**column) for name, column in stored["columns"].items()},
        factors=dict(stored["factors"]),
        transforms={
            label: Fitted(**{key: decode(value) for key, value in item.items()})
            for label, item in stored["transforms"].items()
        },
        constants={label: decode(value) for label, value in stored["constants"].items()},
        borrowed={name: namespace.get(name) for name in stored["borrowed"]},
        obstacles=dict(stored["obstacles"]),
        fields={own["settings"]["name"]: FIELDS[own["kind"]](**own["settings"]) for own in stored.get("fields", ())},
        correlated=stored.get("correlated", {}),
        logicals=set(stored.get("logicals", ())),  # format 1 has neither, and keeps the columns that it was fitted with
        codes_as_r=stored.get("codes_as_r", False),
    )
    groups = {name: GroupLevels(**group) for name, group in stored["groups"].items()}
    names = tuple(stored["coefficients"])
    switches = stored["by_name"], stored.get("exposure_in_days", False)
    return Recipe(names, dict(stored["sources"]), groups, stored["formula"], memory, *switches, left_out=left_out)
