"""Results whose draws are made up, so that what is said of them can be tested without a fit."""

import numpy as np
import xarray as xr

from cdajax.sampling.result import as_result


def scattered(center, spread, chains=4, draws=500, seed=0):
    center = np.asarray(center, float)
    return center + spread * np.random.default_rng(seed).standard_normal((chains, draws, *center.shape))


def result_of(model, variables, left_out=(), **attrs):
    """Return the result that has these draws. Those in `left_out` keep only their moments, as under `keep`."""
    labels, about = model.labels(), model.description
    arrays = {}
    for name, values in variables.items():
        own = dict([labels[name]]) if name in labels else {}
        own |= {f"{dim}_bis": ticks for dim, ticks in own.items() if values.ndim == 4}
        coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1]), **own}
        arrays[name] = xr.DataArray(values, coords, tuple(coords))
    attrs = {"result_format": 1, "sampler": "cda", "seed": 0, "warmup_time": 1.0, "sampling_time": 1.0} | attrs
    attrs |= {key: getattr(about, key) for key in ("family", "link", "num_rows", "num_events")}
    attrs |= {"formula": about.recipe.formula} if about.recipe.formula else {}
    groups = {"posterior": xr.Dataset({name: arrays[name] for name in arrays if name not in left_out}, attrs=attrs)}
    groups["sample_stats"] = xr.Dataset({"acceptance_rate": (("chain", "draw"), np.full(values.shape[:2], 0.9))})
    if left_out:
        over = ["chain", "draw"]
        moments = {name: xr.concat([arrays[name].mean(over), arrays[name].std(over)], "statistic") for name in left_out}
        groups["posterior_moments"] = xr.Dataset(moments, {"statistic": ["mean", "sd"]})
    return as_result(groups)
