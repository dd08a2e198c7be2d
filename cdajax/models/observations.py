"""Checking users' arrays, once, on the host."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cdajax.errors import InputError
from cdajax.families.base import Family
from cdajax.models.alignment import names_of_columns
from cdajax.runtime.arrays import host_blocks
from cdajax.terms import Design, as_term
from cdajax.terms.ragged import Ragged

Choice = tuple[str, Family]  # a family, with the name that the user knows it by


class Observations(NamedTuple):
    """Checked data, with one entry for each of the user's rows.

    `y` and `size` include the weights, and `offset` the exposure. For a family with a dispersion, `tally` holds the
    distinct positive counts and the total weight of each. `given` holds the other columns as they came.
    """

    design: Design
    names: tuple[str, ...]
    y: np.ndarray
    size: np.ndarray
    offset: np.ndarray | None
    tally: tuple[np.ndarray, np.ndarray] | None
    chosen: Choice
    given: dict[str, np.ndarray]


class Source(NamedTuple):
    """How messages refer to the data: the column behind each argument, and each row's place in words."""

    columns: Mapping[str, str] = {}
    place: Callable[[int], str] = "row {}".format

    def refuse(self, argument: str, values: np.ndarray, is_bad: np.ndarray, reason: str) -> None:
        """Raise an error that names the first bad value, if there is one."""
        if not is_bad.any():
            return
        first, others = int(np.argmax(is_bad)), int(is_bad.sum()) - 1
        more = f" (and {others:,} more like it)" if others else ""
        raise InputError(
            f"`{self.columns.get(argument, argument)}` has {values[first]:.15g} in {self.place(first)}{more}, {reason}"
        )


def real_array(argument: str, values: Any, *, may_be_sparse: bool = False) -> Any:
    if sparse.issparse(values):
        if may_be_sparse and values.ndim == 2 and values.dtype.kind in "biuf":
            return sparse.csr_array(values)
        return real_array(argument, values.toarray())
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"it has type {array.dtype}")
        return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`{argument}` must hold real numbers ({error}). Convert it, or use `from_formula` for text columns."
        ) from None


def check_matrix(X: Any, names: Sequence[str] | None, stays_sparse: bool = False) -> tuple[Design, tuple[str, ...]]:
    """Return a matrix, a sparse matrix or a frame as a design, with the names of its columns."""
    columns = names_of_columns(X)
    if names is None:
        names = columns
    elif columns is not None:
        own, wanted = list(map(str, columns)), list(map(str, names))
        if own != wanted and sorted(own) == sorted(wanted):
            raise InputError(f"`names` has the columns of `X` in another order. Pass X[{wanted}], without `names`.")
    X = real_array("X", X, may_be_sparse=True)
    if X.shape[:1] == (0,):
        raise InputError("There are no rows to fit. Check any filter applied to the data.")
    if X.ndim != 2 or X.shape[1] == 0:
        raise InputError(
            f"`X` has shape {X.shape}, but it must be (rows, columns) with at least one column. "
            "For a single predictor pass `x[:, None]`."
        )
    labels = tuple(map(str, names)) if names is not None else tuple(f"x{j}" for j in range(X.shape[1]))
    if len(labels) != X.shape[1] or len(set(labels)) != len(labels):
        raise InputError(f"`X` has {X.shape[1]} columns, but their names are {labels}. Give each a name of its own.")
    return Design.of(Ragged.of(X) if stays_sparse and sparse.issparse(X) else as_term(X)), labels


def check_entries(design: Design, names: Sequence[str], source: Source) -> None:
    for term, own in design.places():
        values = term.stored_values()
        if not all((np.abs(values[block], dtype=float) < 1e150).all() for block in host_blocks(values)):
            columns, values = term.entries()
            first = np.broadcast_to(columns, values.shape)[~(np.abs(values) < 1e150)].min()
            name, column = names[own][first], np.where(columns == first, values, 0).sum(axis=1)
            source.refuse(name, column, ~np.isfinite(column), "but values must be finite. Drop or fill such rows.")
            source.refuse(name, column, np.abs(column) >= 1e150, "which is too large to square. Rescale the column.")


def days_of(values: Any) -> np.ndarray | None:
    """Return durations of any library in days, or None for anything else."""
    if sparse.issparse(values) or (isinstance(values, list | tuple) and not values):
        return None
    first = values[0] if isinstance(values, list | tuple) else values
    if isinstance(first, float | int | str | list):
        return None
    array = np.asarray(values)
    if array.dtype == object and array.size and isinstance(array.flat[0], datetime.timedelta):
        days = [own / datetime.timedelta(1) if isinstance(own, datetime.timedelta) else np.nan for own in array.flat]
        return np.reshape(days, array.shape)
    if array.dtype.kind != "m":
        return None
    is_calendar = np.datetime_data(array.dtype)[0] in ("Y", "M")  # which NumPy converts, but does not divide
    return (array.astype("m8[s]") if is_calendar else array) / np.timedelta64(1, "D")


def check_column(argument: str, values: Any, num_rows: int, source: Source) -> np.ndarray:
    """Return `values` as finite floats of shape (`num_rows`,). One number stands for every row, except in `y`."""
    days = days_of(values) if argument == "exposure" else None
    array = real_array(argument, values if days is None else days)
    if array.shape == (num_rows, 1):
        array = array[:, 0]
    if array.shape != (num_rows,) and (array.ndim > 0 or argument == "y"):
        raise InputError(f"`{argument}` has shape {array.shape}, but `X` has {num_rows} rows. Give one value per row.")
    array = np.broadcast_to(array, (num_rows,))
    source.refuse(argument, array, ~np.isfinite(array), "but values must be finite. Drop or fill such rows.")
    return array


def as_counts(values: np.ndarray) -> np.ndarray:
    """Make whole the numbers that miss it only by rounding, as 0.07 × 100 does, even if the share was a float32."""
    whole = np.rint(values)
    if np.array_equal(whole, values):
        return values
    return np.where(np.abs(values - whole) <= np.clip(2e-7 * whole, 1e-9, 0.01), np.abs(whole), values)


def takes_trials(family_name: str, family: Family) -> bool:
    return family.has_trials and family_name != "bernoulli"


def check_roles(family_name: str, family: Family, given: Mapping[str, Any]) -> None:
    if takes_trials(family_name, family) and "trials" not in given:
        raise InputError(f"Family {family_name!r} needs `trials`. For outcomes of 0 or 1, use family 'bernoulli'.")
    if not takes_trials(family_name, family) and "trials" in given:
        raise InputError(
            f"Family {family_name!r} takes no `trials`. Use family 'binomial' for counts out of a total, or `exposure` "
            "with 'poisson' or 'negative_binomial' for a rate."
        )
    if "exposure" in given and not family.takes_exposure:
        raise InputError(
            f"`exposure` has no meaning with the {family.link} link. Use link 'cloglog', family 'poisson' or "
            "'negative_binomial', or pass an `offset`."
        )


def _check_outcome(family_name: str, y: np.ndarray, trials: np.ndarray | None, source: Source) -> None:
    if family_name == "bernoulli":
        cure = "For counts out of a total, use family 'binomial' with `trials`; for open counts, 'poisson'."
        source.refuse("y", y, (y != 0) & (y != 1), f"but family 'bernoulli' takes 0 or 1. {cure}")
        return
    cure = "pass a rate's denominator as `exposure`" if trials is None else "multiply a proportion by its `trials`"
    reason = f"but family {family_name!r} takes counts: 0, 1, 2, ... Give the number of events, and {cure}."
    source.refuse("y", y, (y < 0) | (y != np.floor(y)), reason)
    if trials is not None:
        is_bad = (trials < 0) | (trials != np.floor(trials))
        source.refuse("trials", trials, is_bad, "but trials are counts: 0, 1, 2, ... For fractions, use `weights`.")
        first = np.argmax(y > trials)
        reason = f"which is more than its {trials[first]:.15g} trials. `trials` counts events and non-events together."
        source.refuse("y", y, y > trials, reason)


def log_of_exposure(exposure: np.ndarray) -> np.ndarray:
    """A row with none has no size, so any number serves."""
    return np.log(np.where(exposure > 0, exposure, 1))


def check_observations(
    design: Design, names: tuple[str, ...], y: Any, columns: Mapping[str, Any], chosen: Choice, source: Source
) -> Observations:
    """Check the data; `columns` holds any of the trials, weights, offset and exposure."""
    family_name, family = chosen
    check_entries(design, names, source)
    y = check_column("y", y, design.shape[0], source)
    given = {key: check_column(key, value, len(y), source) for key, value in columns.items() if value is not None}
    check_roles(family_name, family, given)
    y = as_counts(y)
    if "trials" in given:
        given["trials"] = as_counts(given["trials"])
    _check_outcome(family_name, y, given.get("trials"), source)
    for key in ("weights", "exposure"):
        if key in given:
            source.refuse(key, given[key], given[key] < 0, "but it cannot be negative. Use 0 to leave a row out.")

    ones = np.broadcast_to(1.0, y.shape)
    weights, size, offset = given.get("weights", ones), given.get("trials", ones), given.get("offset")
    tally = None
    if family.dispersion is not None:
        counts, index = np.unique(y[y > 0], return_inverse=True)
        tally = counts, np.bincount(index, weights[y > 0]).astype(float)
    if "weights" in given:
        y, size = y * weights, size * weights
    if "exposure" in given:
        exposure = given["exposure"]
        reason = "but that row has events, which need some exposure. Correct the exposure or drop the row."
        source.refuse("exposure", exposure, (exposure == 0) & (y > 0), reason)
        size = size * (exposure > 0)
        offset = log_of_exposure(exposure) + (0 if offset is None else offset)
    if not size.any():
        raise InputError("There are no rows to fit: every row has zero weight, trials or exposure.")
    return Observations(design, names, y, size, offset, tally, chosen, given)
