"""Each row's log likelihood, for ArviZ's comparisons: all at once, or a block at a time."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from cdajax.errors import InputError
from cdajax.inference.predictor import Predictor
from cdajax.inference.results import allocate, groups_of
from cdajax.inference.saved_fits import without_data
from cdajax.inference.sources import TrainingRows, require_data
from cdajax.models import Model
from cdajax.runtime.arrays import slices
from cdajax.sampling.coordinates import stored_labels
from cdajax.sampling.result import as_result, import_arviz, is_old_arviz

# If a row's log likelihood spans less than this over all draws, its importance ratios have no tail to smooth.
_FLAT_BELOW = 0.05
_MOST_COPIES = 10**8


class _Pointwise:
    """The rows that count, as `positions` among the user's, and their log likelihood."""

    def __init__(self, model: Model, result: Any, per_copy: bool, draws: int | None) -> None:
        require_data(model, "Build the model again from the same data, and pass that.")
        self.predictor, self.rows = Predictor(without_data(model), result, draws=draws), TrainingRows(model)
        self.groups = groups_of(result)
        if "posterior" not in self.groups:
            raise InputError("The result has no posterior. Pass what cdajax.sample returned.")
        for name in model.variable_names:
            if name.startswith(("beta", "dispersion", "u_")) and not self.predictor.has(name):
                raise InputError(f"The likelihood needs draws of {name!r}, which `keep` left out. Sample with them.")
        self.positions, self.weights = np.flatnonzero(self.rows.is_counted), self.rows.training.weights
        if per_copy and self.weights is not None:
            copies = self.weights[self.positions]
            if (copies != np.round(copies)).any() or copies.sum() > _MOST_COPIES:
                raise InputError(
                    f"`per_copy` needs whole weights that add up to at most {_MOST_COPIES:,}. Leave it out, to treat "
                    "all of a row's weight as one observation."
                )
            self.positions, self.weights = np.repeat(self.positions, copies.astype(int)), None
        self.labels = stored_labels(self.rows.labels[self.positions])

    def blocks(self, positions: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        predictor, family = self.predictor, self.predictor.model.family
        coefficients, extra = self.rows.coefficients(predictor.beta), list(map(np.log, predictor.dispersion))
        for some in slices(len(positions), min(predictor.step, 2**21 // len(coefficients))):
            own = positions[some]
            block = self.rows.block(own)
            eta = predictor.linear(block, coefficients)
            size = np.ones(len(own)) if block.rows.size is None else block.rows.size
            values = family.log_probability(eta, self.rows.y[own, None], size[:, None], *extra)
            yield some, values if self.weights is None else values * self.weights[own, None]

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """Return one position for each different observation, and which of them each entry is."""
        columns = (self.rows.y, self.rows.trials, self.weights)
        keys = [self.rows.merged(self.positions), *(column[self.positions] for column in columns if column is not None)]
        index = np.zeros(len(self.positions), np.int64)
        for key in keys:
            values, codes = np.unique(key, return_inverse=True)
            _, first, index = np.unique(index * len(values) + codes, return_index=True, return_inverse=True)
        return self.positions[first], index

    def dataset(self, values: np.ndarray, labels: Any) -> xr.Dataset:
        variable = (("chain", "draw", "row"), values.reshape(*self.predictor.shape, -1))
        return xr.Dataset({"y": variable}, self.predictor.coords | {"row": labels})

    def drawn_groups(self) -> dict[str, xr.Dataset]:
        """Return the result's groups, with only the draws that are used."""
        draws = self.predictor.coords["draw"]
        if len(draws) == self.groups["posterior"].sizes["draw"]:
            return self.groups
        return {
            name: group.sel(draw=draws) if "draw" in group.dims and "prior" not in name else group
            for name, group in self.groups.items()
        }


def log_likelihood(model: Model, result: Any, *, per_copy: bool = False, draws: int | None = None) -> Any:
    """Return `result` with each row's log likelihood, as `arviz.loo` and `arviz.compare` need it.

    The groups ``log_likelihood`` and ``observed_data`` are added, each with the variable ``y``. The values include all
    normalising constants, and are conditional on the group effects. A row of weight k has k times the log likelihood of
    one copy. Rows with no weight, trials or exposure are left out. `result` itself is not changed.

    Parameters
    ----------
    per_copy
        Give a row of weight k that many entries instead, so that cross-validation leaves out one copy at a time.
    draws
        Keep at most so many evenly spaced draws of each chain.

    Raises
    ------
    InputError
        If the draws of all rows cannot fit in memory. `loo` has no such limit.

    Examples
    --------
    >>> import cdajax
    >>> model = cdajax.from_arrays([[1, 0], [1, 1]], [12, 30], family="binomial", trials=[1e6, 1e6])
    >>> cdajax.log_likelihood(model, cdajax.sample(model, progress=False)).log_likelihood["y"].shape
    (4, 1000, 2)
    """
    pointwise = _Pointwise(model, result, per_copy, draws)
    cure = "Use cdajax.loo(model, result), which works a block of rows at a time, and whose result arviz.compare takes."
    values = allocate(pointwise.predictor.count, len(pointwise.positions), "rows' log likelihood", cure)
    for some, block in pointwise.blocks(pointwise.positions):
        values[:, some] = block.T
    observed = xr.Dataset({"y": ("row", pointwise.rows.y[pointwise.positions].astype(int))}, {"row": pointwise.labels})
    added = {"log_likelihood": pointwise.dataset(values, pointwise.labels), "observed_data": observed}
    return as_result(pointwise.drawn_groups() | added)


def loo(model: Model, result: Any, *, per_copy: bool = False, draws: int | None = None) -> Any:
    """Return ``arviz.loo(log_likelihood(model, result), pointwise=True)``, holding only a block of rows at a time.

    `arviz.compare` takes a dict of such results. Equal observations are computed once. A row whose log likelihood spans
    less than 0.05 over all draws, as most rows without an event do, has no large importance ratios: they are averaged
    without smoothing, and its Pareto k is NaN. The importance weights are not kept.

    Parameters
    ----------
    per_copy, draws
        As in `log_likelihood`.

    Examples
    --------
    >>> import cdajax
    >>> model = cdajax.from_arrays([[1, 0], [1, 1]] * 9, [12, 30] * 9, family="binomial", trials=1e6)
    >>> int(cdajax.loo(model, cdajax.sample(model, progress=False)).n_data_points)
    18
    """
    pointwise, arviz = _Pointwise(model, result, per_copy, draws), import_arviz()
    count, posterior = pointwise.predictor.count, pointwise.drawn_groups()["posterior"]
    if count < 100:
        raise InputError(f"There are {count} draws, and cross-validation needs at least 100. Use more draws.")
    efficiency = 1.0
    if posterior.sizes["chain"] > 1:  # as arviz.loo has it, but once and not for each block
        sizes = arviz.ess(posterior, method="mean").data_vars.values()
        efficiency = float(np.nanmean(np.concatenate([np.ravel(size) for size in sizes]))) / count

    def smooth(values: np.ndarray) -> Any:
        group = pointwise.dataset(values.T, np.arange(len(values)))
        with warnings.catch_warnings(action="ignore"):  # one warning for all blocks comes below
            scale = {"scale": "log"} if is_old_arviz() else {}
            return arviz.loo(as_result({"log_likelihood": group}), pointwise=True, reff=efficiency, **scale)

    positions, index = pointwise.distinct()
    fitted, left_out, shapes = np.empty(len(positions)), np.empty(len(positions)), np.full(len(positions), np.nan)
    for some, values in pointwise.blocks(positions):
        top = values.max(axis=1)
        is_rough = top - values.min(axis=1) >= _FLAT_BELOW
        ratios = np.exp(np.where(is_rough[:, None], 0, values - top[:, None]))
        fitted[some], left_out[some] = top + np.log(ratios.mean(axis=1)), top - np.log((1 / ratios).mean(axis=1))
        if is_rough.any():
            smoothed = smooth(values[is_rough])
            fitted[some][is_rough] = logsumexp(values[is_rough], axis=1) - np.log(count)
            left_out[some][is_rough] = smoothed.elpd_i if hasattr(smoothed, "elpd_i") else smoothed.loo_i
            shapes[some][is_rough] = smoothed.pareto_k
    # ArviZ has no public constructor for its result that both generations share, so one of its own is filled in.
    blank = smooth(np.linspace(-1, 0, count)[None])
    return _fill(blank, *(xr.DataArray(a[index], {"row": pointwise.labels}, "row") for a in (fitted, left_out, shapes)))


def _fill(blank: Any, fitted: xr.DataArray, left_out: xr.DataArray, shapes: xr.DataArray) -> Any:
    total, count, doubtful = float(left_out.sum(skipna=False)), left_out.size, int((shapes > blank.good_k).sum())
    if doubtful:
        warnings.warn(
            f"The Pareto k of {doubtful:,} rows is above {blank.good_k:.2f}: leaving one of them out changes the "
            "posterior so much that its estimate is unreliable. Their values are in `pareto_k`.",
            stacklevel=3,
        )
    shared: dict[str, Any] = {"n_data_points": count, "warning": bool(doubtful), "pareto_k": shapes}
    parameters, squares = float(fitted.sum()) - total, float(((left_out - total / count) ** 2).sum())
    if dataclasses.is_dataclass(blank) and not isinstance(blank, type):  # ArviZ 1.x, whose variance divides by n − 1
        shared |= {"elpd": total, "p": parameters, "se": (squares * count / max(count - 1, 1)) ** 0.5}
        return dataclasses.replace(blank, elpd_i=left_out, log_weights=None, **shared)
    shared |= {"elpd_loo": total, "p_loo": parameters, "se": squares**0.5, "loo_i": left_out}
    return type(blank)(data=[shared.get(key, blank[key]) for key in blank.index], index=blank.index)
