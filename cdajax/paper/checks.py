"""The options of the paper's samplers, and their checks on the host."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

import jax
import numpy as np

from cdajax.errors import InputError
from cdajax.models import Model
from cdajax.models.observations import Source
from cdajax.options import POSITIVE, SWITCH, Option, check_positive, from_zero, one_of
from cdajax.paper.augmentations import Logistic, Probit, find_augmentation

MOST_TRIALS = 50_000_000


def _numbers(name: str, value: Any) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value
    try:
        if np.asarray(value).dtype.kind not in "iuf":
            raise TypeError
        values = np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"`{name}` is {value!r}, but it must be one real number, or one for each row.") from None
    flat = values.ravel()
    Source().refuse(name, flat, ~np.isfinite(flat), "but it must be finite.")
    if name == "r":
        Source().refuse(name, flat, flat <= 0, "but it must be positive. r = 1 leaves a row as it is.")
    return values


INFORMATION = Option(one_of("expected", "observed"))
Accept = Annotated[str, Option(one_of("site", "joint"))]
Fraction = Annotated[float, Option(partial(check_positive, most=1))]
Information = Annotated[str, INFORMATION]
PerRow = Annotated[Any, Option(_numbers)]
Positive = Annotated[float, POSITIVE]
Steps = Annotated[int | None, Option(from_zero)]
Switch = Annotated[bool, SWITCH]


def unmerge(model: Model) -> Model:
    """Return the same model with one row for each of the user's, in their order.

    A model merges rows that have equal predictors, and the rules give one (r, b) for each merged row. Unmerge it first
    to see them row by row.

    Examples
    --------
    >>> import numpy as np, cdajax
    >>> model = cdajax.from_arrays(np.ones((50, 1)), np.arange(50) < 2)
    >>> len(model.rows.y), len(cdajax.paper.unmerge(model).rows.y)
    (1, 50)
    """
    if model.groups or model.origin is None:
        return model
    index, y, size = model.origin
    return replace(model, rows=model.rows.take(index)._replace(y=y, size=size), origin=None)


def calibration(r: Any, b: Any, lengths: Sequence[int], unit: str) -> dict[str, Any]:
    """Check that r and b are numbers, or vectors with one of the `lengths`. The message names the first."""
    if r is None or b is None:
        raise InputError("Give both `r` and `b` to fix the calibration, or neither to adapt it.")
    parameters = {"r": _numbers("r", r), "b": _numbers("b", b)}
    shapes = {value.shape for value in parameters.values()}
    if not any(shapes <= {(), (length,)} for length in lengths):
        raise InputError(
            f"`r` has shape {parameters['r'].shape} and `b` has shape {parameters['b'].shape}. Each must be one "
            f"number, or one for each of the {lengths[0]} {unit}."
        )
    return parameters


def fixed_calibration(model: Model, r: Any, b: Any) -> tuple[Model, dict[str, Any]]:
    """Check r and b, and return them with the model whose rows they belong to: the user's or the merged ones."""
    num_rows = len(model.rows.y if model.origin is None else model.origin.index)
    parameters = calibration(r, b, [num_rows, len(model.rows.y)], "rows")
    is_by_user_row = any(value.shape == (num_rows,) for value in parameters.values())
    return unmerge(model) if is_by_user_row else model, parameters


def probit_settings(model: Model) -> tuple[tuple[str, int], ...]:
    """Return the number of latents as a kernel's setting, if the model needs one for each trial."""
    if not isinstance(find_augmentation(model.family), Probit):
        return ()
    if isinstance(model.rows.size, jax.core.Tracer):
        raise InputError("A probit kernel counts its latents on the host. Close over the model instead of tracing it.")
    y, size = np.asarray(model.rows.y), np.asarray(model.rows.size)
    cure = "Use sampler 'auto', 'cda', 'nuts' or 'metropolis', or the logit link."
    if max(np.abs(y - np.round(y)).max(), np.abs(size - np.round(size)).max()) > 1e-9:
        raise InputError(f"Probit augmentation draws one latent per trial, so `weights` must be whole numbers. {cure}")
    if size.sum() > MOST_TRIALS:
        raise InputError(
            f"Probit augmentation draws one latent per trial, and {size.sum():.3g} trials are more than the "
            f"{MOST_TRIALS:,} it allows. {cure}"
        )
    return (("num_trials", int(np.round(size).sum())),)


def check_surrogate_is_proper(model: Model, r: Any, limit: float | None = None) -> None:
    """A Gibbs sampler has no accept step to hold it, so under a flat prior it can drift off for ever."""
    augmentation = find_augmentation(model.family, limit)
    is_traced = any(isinstance(value, jax.core.Tracer) for value in (r, model.rows.y))
    if is_traced or not isinstance(augmentation, Logistic) or np.any(model.prior.matrix):
        return
    y = np.asarray(model.rows.y)
    shape = np.asarray(r) * augmentation.limit * np.asarray(model.rows.size)
    if (shape < y).any():
        first, name = np.argmax(shape < y), "r" if limit is None else "limit"
        raise InputError(
            f"Under a flat prior the surrogate posterior can be improper: a row has {y[first]:g} events, but `{name}` "
            f"leaves it only {shape[first]:g} trials. Raise `{name}`, or use a proper prior."
        )


def check_sites_are_bounded(model: Model, limit: float) -> None:
    """A site with more than λ events gains e^((y − λ)η) for ever, and then no prior on σ keeps the posterior proper."""
    y, size = model.rows.y, model.rows.size
    if isinstance(y, jax.core.Tracer):
        return
    largest = np.max(np.asarray(y) / np.where(np.asarray(size) > 0, size, 1))
    if largest >= limit:
        raise InputError(
            f"A site has {largest:g} events, so with `limit` = {limit:g} the approximate posterior is improper. Raise "
            "`limit` well above the largest count, or use sampler 'paper_cda'."
        )
