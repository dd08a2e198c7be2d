"""Independent draws from a model's prior, and the outcomes that they imply."""

from typing import Any

import numpy as np
import xarray as xr

from cdajax.errors import InputError
from cdajax.inference.predictions import predicted_blocks
from cdajax.inference.predictor import Predictor, generator
from cdajax.inference.results import allocate
from cdajax.inference.saved_fits import without_data
from cdajax.inference.sources import TrainingRows, require_data
from cdajax.models import Model
from cdajax.options import check_seed, from_one
from cdajax.sampling.coordinates import stored_labels
from cdajax.sampling.result import RESULT_FORMAT, as_dataset, as_result, versions


def _draw_parameters(model: Model, draws: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    matrix, shift, df = model.prior
    if not np.any(matrix):
        raise InputError("A flat prior cannot be drawn from. Build the model with the default prior, or with Normal.")
    shape = (draws, len(model.names))
    standard = rng.standard_normal(shape) if df is None else rng.standard_t(df, shape)
    theta = np.linalg.solve(matrix[:, : shape[1]], (standard - shift).T)
    variables = {"beta": (model.to_user @ theta).T}
    if model.family.dispersion is not None:
        variables["dispersion"] = model.family.dispersion.draw_prior(rng, draws)
    for position, term in enumerate(model.groups):
        _, decay, knee = (values[position] for values in model.sd_prior)
        if decay == 0:
            raise InputError(f"The flat prior on the variance of {term.name!r} cannot be drawn from. Use HalfStudentT.")
        degrees = 2 * decay - 1
        sd = np.abs(rng.standard_t(degrees, draws)) * np.sqrt(knee / degrees)
        effects = rng.standard_normal(out=allocate(draws, term.count, "group effects", "Ask for fewer draws."))
        effects *= sd[:, None]
        variables |= {f"sd_{term.name}": sd, f"u_{term.name}": effects}
    return variables


def sample_prior(model: Model, *, draws: int = 500, outcomes: bool = True, seed: int = 0) -> Any:
    """Draw from a model's prior, and from its prior predictive distribution.

    Parameters
    ----------
    draws
        The number of independent draws, which make one chain.
    outcomes
        Also draw an outcome for each training row. For many rows pass False, and give the result to `predict`.

    Returns
    -------
    InferenceData or DataTree, as the installed ArviZ has it
        The group ``prior`` has the variables of a posterior. ``prior_predictive`` and ``observed_data`` each have the
        variable ``y``, which is the outcome of one copy of a row, whatever its weight.

    Raises
    ------
    InputError
        If a prior is flat.

    Examples
    --------
    >>> import cdajax
    >>> model = cdajax.from_arrays([[1.0]], [1], family="binomial", trials=[1e6], prior=cdajax.Normal(-13, 1))
    >>> cdajax.sample_prior(model, draws=200).prior_predictive["y"].shape
    (1, 200, 1)
    """
    require_data(model, "Build the model again, and pass that.")
    draws, seed = from_one("draws", draws), check_seed("seed", seed)
    variables = {name: own[None] for name, own in _draw_parameters(model, draws, generator(seed, "prior")).items()}
    coords = {"chain": np.arange(1), "draw": np.arange(draws)}
    groups = {"prior": as_dataset(variables, coords, model.labels())}
    about = model.description
    attrs = {"inference_library": "cdajax", "result_format": RESULT_FORMAT, "family": about.family, "link": about.link}
    groups["prior"].attrs = (
        attrs | {"seed": seed} | versions() | ({"formula": about.recipe.formula} if about.recipe.formula else {})
    )
    if outcomes:
        rows = TrainingRows(model)
        cure = "Ask for fewer draws, or pass outcomes=False and give the result to cdajax.predict with `interval`."
        values = allocate(draws, rows.count, "rows", cure, np.int64)
        for some, block in predicted_blocks(Predictor(without_data(model), groups, seed=seed), rows, "outcome"):
            values[:, some] = block.T
        labels = {"row": stored_labels(rows.labels)}
        groups["prior_predictive"] = xr.Dataset({"y": (("chain", "draw", "row"), values[None])}, coords | labels)
        groups["observed_data"] = xr.Dataset({"y": ("row", rows.y.astype(np.int64))}, labels)
    return as_result(groups)
