"""From a run to the object that the installed ArviZ works with."""

import warnings
from collections.abc import Mapping
from importlib.metadata import PackageNotFoundError, version
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from cdajax.sampling.driver import Moments, Run

# Raise this, and add a migration, when a stored name changes its meaning.
RESULT_FORMAT = 1


def import_arviz() -> ModuleType:
    """Import ArviZ, which takes seconds, without its notice about a future release."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz


def versions() -> dict[str, str]:
    found = {}
    for package in ("cdajax", "jax", "jaxlib", "blackjax", "arviz"):
        try:
            found[f"{package}_version"] = version(package)
        except PackageNotFoundError:
            found[f"{package}_version"] = "unknown"
    return found


def _storable(name: str) -> str:
    """Replace the slash, which netCDF and xarray's trees read as a path."""
    return name.replace("/", "÷")


def _dataset(arrays: Mapping[str, np.ndarray], leading: dict[str, Any], labels: Mapping[str, tuple]) -> xr.Dataset:
    variables, coords = {}, dict(leading)
    for name, values in arrays.items():
        own = {_storable(labels[name][0]): labels[name][1]} if name in labels else {}
        variables[_storable(name)] = ((*leading, *own), values)
        coords |= own
    return xr.Dataset(variables, coords)


def _pool(moments: Moments) -> np.ndarray:
    """Return the mean and the standard deviation over all chains, stacked."""
    mean = moments.means.mean(0)
    squares = (moments.squares + moments.steps * (moments.means - mean) ** 2).sum(0)
    return np.stack([mean, np.sqrt(squares / max(moments.steps * len(moments.means) - 1, 1))])


def to_arviz(run: Run, labels: Mapping[str, tuple], attrs: Mapping[str, Any]) -> Any:
    """Return an `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""
    chains, draws = run.stats["acceptance_rate"].shape
    leading = {"chain": np.arange(chains), "draw": np.arange(draws)}
    ordered = dict(sorted(run.draws.items(), key=lambda item: (item[0] != "beta", item[1].ndim)))
    groups = {"posterior": _dataset(ordered, leading, labels), "sample_stats": _dataset(run.stats, leading, {})}
    groups["posterior"].attrs = {"inference_library": "cdajax", "result_format": RESULT_FORMAT, **attrs, **versions()}
    if run.moments:
        pooled = {name: _pool(moments) for name, moments in run.moments.items()}
        groups["posterior_moments"] = _dataset(pooled, {"statistic": ["mean", "sd"]}, labels)
    arviz = import_arviz()
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
