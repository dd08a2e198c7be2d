"""Predictions for new rows: every draw, or means and intervals a block at a time."""

import numbers
import warnings
from collections.abc import Iterator, Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cdajax.errors import FitWarning, InputError, check_names
from cdajax.inference.predictor import Block, Predictor, generator
from cdajax.inference.results import allocate
from cdajax.inference.saved_fits import SavedModel, without_data
from cdajax.inference.sources import NewRows, TrainingRows, require_data
from cdajax.models import Model
from cdajax.runtime.arrays import slices

KINDS = ("response", "link", "expected", "outcome")
STATISTICS = ("mean", "sd", "lower", "upper")
_DESIGN_CELLS = 2**21  # of the design matrix, made at once


def parts_for(kind: str, group_effects: bool) -> list[str]:
    """Return what a prediction needs of new data: the `parts` of `cdajax.formulas.new_table.NewTable`."""
    check_names("There is no kind of prediction", [kind], KINDS)
    return ["groups"] * bool(group_effects) + ["trials"] * (kind in ("expected", "outcome"))


def check_interval(interval: Any) -> float:
    if not isinstance(interval, numbers.Real) or not 0 < float(interval) < 1:
        raise InputError(f"`interval` is {interval!r}, but it must be a probability between 0 and 1, such as 0.95.")
    return float(interval)


def predicted_blocks(
    predictor: Predictor, rows: NewRows | TrainingRows, kind: str
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield some rows and their predictions (rows, draws), in order. All rows are checked before any is yielded."""
    family, coefficients = predictor.model.family, rows.coefficients(predictor.beta)
    most = max(1, _DESIGN_CELLS // max(len(coefficients), 16))
    step = min(predictor.step, most)
    chunks = list(slices(rows.count, most - most % step))
    if isinstance(rows, NewRows):
        for chunk in chunks if len(chunks) > 1 else ():
            rows.block(chunk)
    streams = cache(partial(generator, predictor.seed))

    def evaluate(block: Block) -> np.ndarray:
        eta, trials = predictor.linear(block, coefficients), block.rows.size
        if kind == "link":
            return eta
        means = family.response(eta)
        if kind == "outcome":
            return family.distribution.draw(streams, means, trials, *predictor.dispersion)
        return means * trials[:, None] if kind == "expected" and trials is not None else means

    for chunk in chunks:
        whole = rows.block(chunk)
        for part in slices(chunk.stop - chunk.start, step):
            yield (
                slice(chunk.start + part.start, chunk.start + part.stop),
                evaluate(whole._replace(rows=whole.rows.take(part))),
            )
    if predictor.approximated:
        warnings.warn(
            f"These predictions are approximate: `keep` left out {', '.join(sorted(predictor.approximated))}, so each "
            "was drawn on its own from its stored mean and standard deviation. For exact ones, sample with them kept.",
            FitWarning,
            stacklevel=3,
        )


def summarise(values: np.ndarray, interval: float) -> np.ndarray:
    """Return `STATISTICS` for each row. The ends of a central interval of counts are counts."""
    ordered, count = np.sort(values, axis=1), values.shape[1]
    tails = np.array([1 - interval, 1 + interval]) / 2
    with np.errstate(invalid="ignore", over="ignore"):
        if values.dtype.kind == "i":
            ends = ordered[:, np.maximum(np.ceil(np.round(tails * count, 9)).astype(int) - 1, 0)]
        else:
            share, below = np.modf(tails * (count - 1))
            low, high = ordered[:, below.astype(int)], ordered[:, np.minimum(below.astype(int) + 1, count - 1)]
            ends = np.where(low == high, low, low + share * (high - low))
        sd = np.where(ordered[:, 0] == ordered[:, -1], 0, values.std(axis=1, ddof=min(1, count - 1)))
        return np.column_stack([values.mean(axis=1), sd, ends])


def predict(
    model: Model | SavedModel,
    result: Any,
    new: Any = None,
    *,
    kind: str = "response",
    interval: float | None = None,
    draws: int | None = None,
    trials: str | ArrayLike | None = None,
    offset: str | ArrayLike | None = None,
    exposure: str | ArrayLike | None = None,
    groups: Mapping[str, Any] | Any = None,
    group_effects: bool = True,
    drop_missing: bool = False,
    seed: int = 0,
) -> xr.DataArray:
    """Predict for new rows, with the training data's transforms and levels.

    Parameters
    ----------
    model, result
        A model and what `sample` or `sample_prior` returned for it, or the pair that `load` returns.
    new
        A table with the formula's columns. For a model from `from_arrays`, a matrix like `X` or a table with its
        columns. By default, the training rows.
    kind
        ``"response"``: the probability of an event in one trial, or the expected count. ``"link"``: the linear
        predictor. ``"expected"``: the expected number of events, which for the binomial is the response times the
        trials. ``"outcome"``: draws of the outcome itself.
    interval
        Return only each row's mean, standard deviation and central interval of this probability. These are computed a
        block of rows at a time, so that there may be any number.
    draws
        Use at most so many evenly spaced draws of each chain.
    trials, offset, exposure
        The new rows' own: a column's name, one number, or a value for each row. By default, the column of the same name
        as in training, or the same one number.
    groups
        For a mixed model from `from_arrays`: the new rows' groups, in the same form.
    group_effects
        With False, the effects of groups, times and areas are zero, and their columns need not be given. Smooths stay.
    drop_missing
        Leave out the rows with a missing value in a column that is used. By default they are an error.
    seed
        For outcomes, and for groups that the training data did not have. Such a group gets one effect for each draw,
        from the distribution of the effects, which all its rows share.

    Returns
    -------
    xarray.DataArray
        With dims (chain, draw, row), or with `interval` (row, statistic). A row's label is its index in a pandas frame,
        and otherwise its position.

    Raises
    ------
    InputError
        If a fixed factor has a level that the training data did not, or the draws of all rows cannot fit in memory.

    Warns
    -----
    FitWarning
        If `keep` left out a variable that is needed, which is then approximated from its mean and standard deviation.
    UserWarning
        If rows fall in groups that the training data did not have. ``attrs["rows_in_new_groups"]`` counts them.

    Examples
    --------
    >>> import cdajax
    >>> frame = {"claims": [0, 2, 1, 0], "area": ["A", "B", "B", "A"], "years": [1.0, 3.0, 0.5, 2.0]}
    >>> model = cdajax.from_formula("claims ~ area", frame, family="poisson", exposure="years")
    >>> counts = cdajax.predict(model, cdajax.sample_prior(model), {"area": ["B", "B"], "years": [1, 2]})
    >>> counts.dims, round(float(counts[0, 0, 1] / counts[0, 0, 0]), 6)
    (('chain', 'draw', 'row'), 2.0)
    """
    saved, parts = without_data(model), parts_for(kind, group_effects)
    interval = None if interval is None else check_interval(interval)
    predictor = Predictor(saved, result, draws=draws, seed=seed)
    given = {"trials": trials, "offset": offset, "exposure": exposure, "groups": groups}
    rows: NewRows | TrainingRows
    if new is not None:
        rows = NewRows(saved, new, given, parts, drop_missing)
    else:
        rows = TrainingRows(require_data(model, "Pass the rows to predict for."), group_effects)
        for role in (role for role, value in given.items() if value is not None):
            raise InputError(f"`{role}` is for new data, and there are none. Pass the table too.")

    if interval is None:
        cure = "Ask for means and intervals with interval=0.95, or for fewer draws of each chain, as with draws=25."
        values = allocate(predictor.count, rows.count, "rows", cure, np.int64 if kind == "outcome" else np.float64)
        for some, block in predicted_blocks(predictor, rows, kind):
            values[:, some] = block.T
        values, coords = values.reshape(*predictor.shape, -1), predictor.coords | {"row": rows.labels}
    else:
        values, coords = np.empty((rows.count, len(STATISTICS))), {"row": rows.labels, "statistic": list(STATISTICS)}
        for some, block in predicted_blocks(predictor, rows, kind):
            values[some] = summarise(block, interval)
    for sentence in predictor.about_new_groups(rows.count):
        warnings.warn(sentence, stacklevel=2)
    attrs: dict[str, Any] = {
        "approximate": int(predictor.is_approximate),
        "rows_in_new_groups": predictor.rows_in_new_groups,
    }
    attrs |= {} if interval is None else {"interval": interval}
    return xr.DataArray(values, {dim: (dim, np.asarray(own)) for dim, own in coords.items()}, list(coords), kind, attrs)
