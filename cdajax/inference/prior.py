"""Independent draws from a model's prior, and the outcomes that they imply."""

from dataclasses import replace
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


def _draw_sds(model: Model, position: int, draws: int, rng: np.random.Generator) -> np.ndarray:
    _, decay, knee = (values[position] for values in model.sd_prior)
    if decay == 0:
        name = model.scaled[position].name
        raise InputError(f"The flat prior on the variance of {name!r} cannot be drawn from. Use HalfStudentT.")
    degrees = 2 * decay - 1
    return np.abs(rng.standard_t(degrees, draws)) * np.sqrt(knee / degrees)


def _with_structures(model: Model, position: dict[str, np.ndarray], rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Add the shapes and the tied effects to one draw."""
    for structure in model.structures:
        position |= structure.draw_shapes(rng)
    for structure in model.structures:
        hypers = np.concatenate([np.ravel(position[name]) for name in structure.hypers])
        effects = np.split(structure.color(rng.standard_normal(structure.count), hypers), len(structure.terms))
        position |= {f"u_{name}": own for name, own in zip(structure.terms, effects, strict=True)}
    return position


def _draw_parameters(model: Model, draws: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    matrix, shift, df = model.prior
    if not np.any(matrix, axis=1).all():
        raise InputError("A flat prior cannot be drawn from. Build the model with the default prior, or with Normal.")
    shape = (draws, model.width)
    standard = rng.standard_normal(shape) if df is None else rng.standard_t(df, shape)
    theta, drawn = np.linalg.solve(matrix[:, : shape[1]], (standard - shift).T).T, {}
    if model.family.dispersion is not None:
        drawn["dispersion"] = model.family.dispersion.draw_prior(rng, draws)
    tied, cure = {name for structure in model.structures for name in structure.terms}, "Ask for fewer draws."
    for position, term in enumerate(model.scaled):
        drawn[f"sd_{term.name}"] = sd = _draw_sds(model, position, draws, rng)
        if term.name not in tied:
            drawn[f"u_{term.name}"] = rng.standard_normal(out=allocate(draws, term.count, "group effects", cure))
            drawn[f"u_{term.name}"] *= sd[:, None]
    if not model.structures:
        return {"beta": model.to_beta(theta.T).T} | drawn

    model = replace(model, structures=tuple(structure.prepared() for structure in model.structures))
    variables = {name: allocate(draws, size, "effects", cure) for name, size in model.variable_sizes.items()}
    for draw in range(draws):
        one = {name: values[draw] for name, values in drawn.items()}
        one = _with_structures(model, one | {f"log_{n}": np.log(one[n]) for n in one if n.startswith("sd_")}, rng)
        one["beta"] = model.to_beta(theta[draw], model.shrunk and one[f"u_{model.shrunk.name}"])
        for name, values in model.variables(one).items():
            variables[name][draw] = np.ravel(values)
    return {name: variables[name].reshape(draws, *shape) for name, shape in model.variable_shapes.items()}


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
