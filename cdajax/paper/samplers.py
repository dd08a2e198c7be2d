"""The paper's kernels, each bound to its data."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from cdajax.errors import InputError
from cdajax.kernels.chains import Sampler
from cdajax.models import Model
from cdajax.paper import checks, kernels


def cda(model: Model, r: Any, b: Any) -> Sampler:
    model, parameters = checks.fixed_calibration(model, r, b)
    return Sampler(kernels.cda.as_top_level_api, model, parameters, checks.probit_settings(model))


def cda_gibbs(model: Model, r: Any, b: Any) -> Sampler:
    model, parameters = checks.fixed_calibration(model, r, b)
    checks.check_surrogate_is_proper(model, parameters["r"])
    return Sampler(kernels.gibbs.as_top_level_api, model, parameters, checks.probit_settings(model))


def _sites(model: Model, parameters: dict[str, Any], **settings: Any) -> Sampler:
    gram = model.rows.design.gram(np.ones(len(model.rows.y)))
    return Sampler(kernels.sites.as_top_level_api, model, parameters | {"gram": gram}, (*settings.items(),))


def sites_cda(model: Model, r: Any, b: Any, accept: str) -> Sampler:
    joint = accept == "joint"
    parameters = checks.calibration(r, b, [model.groups[0].count], "levels")
    # With an intercept alone, the paper draws no coefficient together with the effects.
    if not joint and len(model.names) > 1:
        fit = model.approximation
        share = 1 / (1 + fit.derivatives.curvature * np.exp(2 * fit.log_sds[0]))
        parameters["carry"] = kernels.sites.Carry(share, fit.scale)  # type: ignore[arg-type]
    return _sites(model, parameters, joint=joint)


def da(model: Model) -> Sampler:
    if model.groups:
        return _sites(model, {}, joint=len(model.names) > 1, correct=False)
    return Sampler(kernels.gibbs.as_top_level_api, model, {}, checks.probit_settings(model))


def px_da(model: Model) -> Sampler:
    return Sampler(kernels.px_da.as_top_level_api, model, {}, checks.probit_settings(model))


def nb_da(model: Model, limit: float) -> Sampler:
    if model.groups:
        checks.check_sites_are_bounded(model, limit)
        return _sites(model, {}, joint=True, correct=False, limit=limit)
    checks.check_surrogate_is_proper(model, 1.0, limit)
    return Sampler(kernels.gibbs.as_top_level_api, model, {}, (("limit", limit),))


def scaled_da(model: Model, alpha: float) -> Sampler:
    return Sampler(kernels.scaled_da.as_top_level_api, model, {"alpha": alpha}, checks.probit_settings(model))


def metropolis(model: Model, scale: float, local: bool) -> Sampler:
    parameters: dict[str, Any] = {"scale": scale}
    if not local:
        parameters["factor"] = np.linalg.inv(model.approximation.scale).T
    return Sampler(kernels.metropolis.as_top_level_api, model, parameters)


def subsampled(model: Model, key: Array, fraction: float, redraw: bool, r: Any = None, b: Any = None) -> Sampler:
    """Subsample the user's rows, with CDA if `r` and `b` are given. `key` shuffles the rows without events."""
    parameters: dict[str, Any] = {}
    if r is not None or b is not None:
        calibrated, parameters = checks.fixed_calibration(model, r, b)
        if calibrated.origin is not None:
            index = calibrated.origin.index
            parameters = {name: value[index] if value.ndim else value for name, value in parameters.items()}
    model = checks.unmerge(model)
    y, size = np.asarray(model.rows.y), np.asarray(model.rows.size)
    ones, zeros = np.flatnonzero(y > 0), np.flatnonzero((y == 0) & (size > 0))
    if not len(zeros):
        raise InputError("Every row has an event, so there is nothing to subsample. Use sampler 'paper_cda' or 'da'.")
    seed = jax.random.bits(jax.random.fold_in(key, 2), (4,), np.uint32)  # planners use 0 and 1 for other draws
    np.random.default_rng(np.asarray(seed)).shuffle(zeros)
    count = math.ceil(fraction * len(zeros))
    parameters |= {"ones": ones, "zeros": zeros if redraw else zeros[:count], "weight": len(zeros) / count}
    return Sampler(kernels.subsampled.as_top_level_api, model, parameters, (("count", count),))


def one_subset(sampler: Sampler) -> Sampler:
    """Return CDA on one weighted subset of a subsampled sampler's rows, so that adapting reads no others."""
    ones, zeros = sampler.parameters["ones"], sampler.parameters["zeros"][: dict(sampler.settings)["count"]]
    weights = np.repeat([1.0, sampler.parameters["weight"]], [len(ones), len(zeros)])
    rows = sampler.model.rows.take(np.concatenate([ones, zeros])).weighted(weights)
    return cda(replace(sampler.model, rows=rows), 1.0, 0.0)
