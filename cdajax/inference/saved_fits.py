"""A fit on disk: one netCDF file with the draws, and in JSON all that prediction needs of the model."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cdajax.errors import InputError
from cdajax.families import find_family
from cdajax.families.base import Family
from cdajax.formulas.json_form import read_recipe, write_recipe
from cdajax.formulas.recipe import Recipe
from cdajax.inference.results import check_result, groups_of
from cdajax.models import Model
from cdajax.runtime.paths import replacing
from cdajax.sampling.coordinates import stored_labels
from cdajax.sampling.result import RESULT_FORMAT, as_result

FILE_NAME = "posterior.nc"
# Raise this, and add a migration, when a stored name changes its meaning.
MODEL_FORMAT = 2
_MODEL_GROUP = "cdajax_model"


@dataclass(frozen=True, repr=False, eq=False)
class SavedModel:
    """A model without its data and priors: enough to predict, and nothing more."""

    family_name: str
    family: Family
    recipe: Recipe
    num_rows: int | None = None
    num_events: float | None = None

    @property
    def facts(self) -> dict[str, Any]:
        """What the attributes of this model's results say. With other data, its transforms would differ."""
        named = {"family": self.family_name, "link": self.family.link, "formula": self.recipe.formula}
        return named | {"num_rows": self.num_rows, "num_events": self.num_events}

    def __repr__(self) -> str:
        terms = self.recipe.formula or ", ".join(self.recipe.names)
        return f"SavedModel({self.family_name}, {self.family.link} link, {terms})"


def without_data(model: Model | SavedModel) -> SavedModel:
    """Return what prediction needs of a model."""
    if isinstance(model, SavedModel):
        return model
    if not isinstance(model, Model):
        raise InputError(
            f"`model` is a {type(model).__name__}. Pass the model first, as cdajax.from_formula, cdajax.from_arrays or "
            "cdajax.load made it, and then the result."
        )
    about = model.description
    return SavedModel(about.family, model.family, about.recipe, about.num_rows, about.num_events)


def _with_storable_labels(group: xr.Dataset) -> xr.Dataset:
    """The user may have added groups, with labels that netCDF has no type for."""
    return group.assign_coords({name: stored_labels(index) for name, index in group.indexes.items()})


def save(model: Model | SavedModel, result: Any, folder: str | os.PathLike[str]) -> None:
    """Write a fit to ``posterior.nc`` in `folder`, from which `load` and ``cdajax predict`` read it.

    The file holds every group of `result`, the formula, the levels of factors and the settings of transforms. It adds
    no training rows and no code. An earlier file is replaced only once the new one is whole.

    Examples
    --------
    >>> import tempfile, cdajax
    >>> model = cdajax.from_formula("y ~ scale(x)", {"y": [0, 1, 0], "x": [1.0, 2.0, 4.0]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cdajax.save(model, cdajax.sample_prior(model), folder)
    ...     cdajax.load(folder)[0]
    SavedModel(bernoulli, logit link, y ~ scale(x))
    """
    saved, folder = without_data(model), Path(folder).expanduser()
    check_result(result, saved.recipe, saved.facts)
    stored = {"format": MODEL_FORMAT, "family": saved.family_name, "link": saved.family.link}
    stored |= {"formulae_version": version("formulae"), **write_recipe(saved.recipe)}
    groups = {name: _with_storable_labels(group) for name, group in groups_of(result).items()}
    groups[_MODEL_GROUP] = xr.Dataset({"json": ((), np.array(json.dumps(stored), object))})
    with replacing(folder / FILE_NAME, makes_folder=True) as partial:
        xr.DataTree.from_dict(groups).to_netcdf(partial, engine="h5netcdf")


def read_fit(folder: str | os.PathLike[str], namespace: Mapping[str, Any]) -> tuple[SavedModel, dict[str, xr.Dataset]]:
    """Return a saved model and the groups of its result, without importing ArviZ."""
    path = Path(folder).expanduser()
    path = path if path.is_file() else path / FILE_NAME
    if not path.is_file():
        raise InputError(f"There is no {path}. Name the folder that `cdajax fit --out` or cdajax.save wrote.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups = {name: group.load() for name, group in groups_of(tree).items()}
        if _MODEL_GROUP not in groups:
            raise InputError(f"{path} holds no model. Write it with cdajax.save(model, result, folder), or fit again.")
        stored = json.loads(groups.pop(_MODEL_GROUP)["json"].item())
        formats = [group.attrs.get("result_format", RESULT_FORMAT) for group in groups.values()]
        if stored["format"] > MODEL_FORMAT or any(number > RESULT_FORMAT for number in formats):
            raise InputError(f"{path} was written by a later version of cdajax. Upgrade cdajax to read it.")
        try:
            family = find_family(stored["family"], stored["link"], namespace.values())
        except InputError as error:
            raise InputError(f"{error} Supply your own as a value of `namespace`, or upgrade cdajax.") from None
        return SavedModel(stored["family"], family, read_recipe(stored, dict(namespace))), groups
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is not a fit ({error!r}). Copy it again, or fit again.") from None


def load(folder: str | os.PathLike[str], *, namespace: Mapping[str, Any] | None = None) -> tuple[SavedModel, Any]:
    """Read a fit that `save` or ``cdajax fit`` wrote. Return a model for `predict`, and the result.

    Loading runs nothing from the file. Predicting evaluates the formula, but lets it call only the formula language's
    own functions, NumPy's arithmetic, and what `namespace` supplies.

    Parameters
    ----------
    namespace
        The other functions that the formula uses, each by its whole name, as in ``{"pd.cut": pd.cut}``. A family
        of your own goes here too, under any name.

    Examples
    --------
    >>> import tempfile, cdajax
    >>> halve = lambda x: x / 2
    >>> model = cdajax.from_formula("y ~ halve(x)", {"y": [0, 1, 0], "x": [1.0, 2.0, 4.0]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cdajax.save(model, cdajax.sample_prior(model), folder)
    ...     model, result = cdajax.load(folder, namespace={"halve": halve})
    >>> cdajax.predict(model, result, {"x": [3.0]}).shape
    (1, 500, 1)
    """
    if namespace is not None and not isinstance(namespace, Mapping):
        raise InputError(f"`namespace` is {namespace!r}, but it must be a dict of functions by name.")
    model, groups = read_fit(folder, namespace or {})
    return model, as_result(groups)
