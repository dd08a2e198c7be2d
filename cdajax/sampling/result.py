"""From a run to the object that the installed ArviZ works with."""

import warnings
from collections.abc import Mapping
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from cdajax.adaptation.plan import Plan
from cdajax.kernels.chains import Moments
from cdajax.models import Model
from cdajax.models.groupings import undetermined_scales
from cdajax.options import Settings
from cdajax.runtime.imports import load_module
from cdajax.sampling.coordinates import dimension_name, label_text, stored_labels, stored_name
from cdajax.sampling.record import Record

# Raise this, and add a migration, when a stored name changes its meaning.
RESULT_FORMAT = 1


def import_arviz() -> ModuleType:
    """Import ArviZ, which takes seconds, without its notice about a future release."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        return load_module("arviz")


def is_old_arviz() -> bool:
    """Say whether ArviZ is 0.x, without importing it."""
    return versions()["arviz_version"].startswith("0.")


def as_result(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return an `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""
    return import_arviz().InferenceData(**groups) if is_old_arviz() else xr.DataTree.from_dict(groups)


@cache
def versions() -> dict[str, str]:
    found = {}
    for package in ("cdajax", "jax", "jaxlib", "blackjax", "arviz"):
        try:
            found[f"{package}_version"] = version(package)
        except PackageNotFoundError:
            found[f"{package}_version"] = "unknown"
    return found


def describe(model: Model, plan: Plan, settings: Settings) -> dict[str, Any]:
    """Return what a result's attributes say of the model and the sampler."""
    about = model.description
    attrs = {"sampler": plan.name, **plan.notes, "approximate": int(plan.approximation is not None)}
    attrs |= {"family": about.family, "link": about.link, "num_rows": about.num_rows, "num_events": about.num_events}
    attrs["priors"] = "\n".join(f"{label_text(name)} ~ {text}" for name, text in about.priors)
    attrs |= {"seed": settings.seed, "thin": settings.thin, "dtype": settings.dtype}
    if len((modes := model.approximation.modes).weights) > 1:
        attrs["mode_weights"] = modes.weights.tolist() + ([modes.unlisted] if modes.unlisted else [])
        attrs["mode_weight_apart"] = modes.weight_apart
    optional = {
        "formula": about.recipe.formula,
        "approximation": plan.approximation,
        "superchains": settings.superchains,
        "rows_left_out": about.recipe.left_out.rows or None,
        "undetermined": "\n".join(undetermined_scales(model)) or None,
    }
    return attrs | {name: value for name, value in optional.items() if value is not None} | versions()


def as_dataset(arrays: Mapping[str, np.ndarray], leading: dict[str, Any], labels: Mapping[str, tuple]) -> xr.Dataset:
    variables, coords = {}, dict(leading)
    taken = {*arrays, *(dimension for dimension, _ in labels.values())}
    for name, values in arrays.items():
        own = {dimension_name(labels[name][0], taken): stored_labels(labels[name][1])} if name in labels else {}
        if values.ndim == len(leading) + 2:  # a square matrix, whose second dimension is named as ArviZ would name it
            own |= {f"{dimension}_bis": ticks for dimension, ticks in own.items()}
        variables[stored_name(name)] = ((*leading, *own), values)
        coords |= own
    return xr.Dataset(variables, coords)


def _pool(steps: int, means: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return the mean and the standard deviation over all chains, stacked."""
    mean = means.mean(0, dtype=float)
    squares = (squares + steps * (means - mean) ** 2).sum(0)
    return np.stack([mean, np.sqrt(squares / max(steps * len(means) - 1, 1))])


def to_arviz(record: Record, moments: Moments, labels: Mapping[str, tuple], attrs: Mapping[str, Any]) -> Any:
    arrays = record.between(0, record.count)
    leading = {"chain": np.arange(len(arrays["stats"]["acceptance_rate"])), "draw": np.arange(record.count)}
    ordered = dict(sorted(arrays["draws"].items(), key=lambda item: (item[0] != "beta", item[1].ndim)))
    groups = {
        "posterior": as_dataset(ordered, leading, labels),
        "sample_stats": as_dataset(arrays["stats"], leading, {}),
    }
    groups["posterior"].attrs = {"inference_library": "cdajax", "result_format": RESULT_FORMAT, **attrs}
    if moments.means:
        pooled = {name: _pool(moments.steps, means, moments.squares[name]) for name, means in moments.means.items()}
        groups["posterior_moments"] = as_dataset(pooled, {"statistic": ["mean", "sd"]}, labels)
    return as_result(groups)
