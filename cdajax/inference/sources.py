"""The rows to predict for: a model's own, or new ones. Both hand out a `Block` for any slice of themselves."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from cdajax.errors import InputError
from cdajax.formulas.arrays import NewArrays
from cdajax.formulas.new_table import NewTable
from cdajax.formulas.recipe import row_labels
from cdajax.inference.predictor import Block
from cdajax.inference.saved_fits import SavedModel, without_data
from cdajax.models import Model, Rows
from cdajax.models.observations import Source, as_counts, check_roles, takes_trials


def require_data(model: Model | SavedModel, cure: str) -> Model:
    without_data(model)
    if isinstance(model, SavedModel):
        raise InputError(f"A saved fit does not hold the training data or the priors. {cure}")
    return model


class TrainingRows:
    """The user's rows, in their order, before weighting and merging. One `is_counted` if it has any size."""

    def __init__(self, model: Model, with_groups: bool = True) -> None:
        rows, fields = model.reported_rows, without_data(model).recipe.memory.fields
        always = tuple(term for term in rows.groups if term.name in fields and not fields[term.name].is_group_effect)
        self._model, self._rows = model, rows if with_groups else rows._replace(groups=always)
        self.training = without_data(model).recipe.training
        own = model.origin or model.rows
        self.count = len(own.y)
        self.labels = np.arange(self.count) if self.training.labels is None else np.asarray(self.training.labels)
        self.y, self.is_counted = own.y if self.training.y is None else self.training.y, own.size > 0
        trials = own.size if self.training.trials is None else self.training.trials
        self.trials = trials if takes_trials(model.description.family, model.family) else None

    def merged(self, rows: Any) -> Any:
        """Return where the model keeps these rows."""
        return rows if self._model.origin is None else self._model.origin.index[rows]

    def coefficients(self, beta: np.ndarray) -> np.ndarray:
        return self._model.standardized(beta)

    def block(self, rows: slice | np.ndarray) -> Block:
        """Return some rows as the model keeps them, with standardised columns."""
        some = self._rows.take(self.merged(rows))
        if self.training.unexposed is not None:
            some = some._replace(offset=np.where(self.training.unexposed[rows], -np.inf, some.offset))  # type: ignore[arg-type]
        return Block(some._replace(size=None if self.trials is None else self.trials[rows]))


class NewRows:
    """New data, with their own offset, exposure, trials and groups."""

    def __init__(
        self, model: SavedModel, new: Any, given: Mapping[str, Any], parts: Collection[str], drop_missing: bool
    ) -> None:
        recipe = model.recipe
        present = {role: value for role, value in given.items() if value is not None}
        own_trials = {"trials": 1} if takes_trials(model.family_name, model.family) else {}
        check_roles(model.family_name, model.family, present | own_trials)
        if "groups" in present and (recipe.formula is not None or not recipe.groups):
            raise InputError("`groups` is for a mixed model made by from_arrays. A formula reads them from the table.")
        reader = NewArrays if recipe.formula is None else NewTable
        self._table = reader(recipe, new, given, parts, drop_missing)
        self._names = {role: name for role, name in (recipe.sources | present).items() if isinstance(name, str)}
        places, labels = self._table.places, row_labels(new)
        self.count = len(places)
        self.positions = np.arange(self.count) if places.kept is None else places.kept
        self.labels = self.positions if labels is None else labels[self.positions]

    def coefficients(self, beta: np.ndarray) -> np.ndarray:
        return beta

    def block(self, rows: slice) -> Block:
        inputs = self._table.block(rows)
        offset, exposure, trials = (inputs.columns.get(role) for role in ("offset", "exposure", "trials"))
        source = Source(self._names, inputs.place)
        if trials is not None:
            trials = as_counts(trials)
            is_bad = (trials < 0) | (trials != np.floor(trials)) | (trials >= 2.0**63)
            source.refuse("trials", trials, is_bad, "but trials are counts: 0, 1, 2, ...")
        if exposure is not None:
            source.refuse("exposure", exposure, exposure < 0, "but it cannot be negative.")
            with np.errstate(divide="ignore"):
                offset = np.log(exposure) + (0 if offset is None else offset)
        return Block(Rows(inputs.design, None, trials, offset, inputs.groups), inputs.levels, inputs.notices)
