"""The rows to predict for: a model's own, or new ones. Both hand out `Inputs` for any slice of themselves."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from cdajax.errors import InputError
from cdajax.models.groups import Term
from cdajax.models.inputs import Source, check_roles
from cdajax.models.regression import Regression
from cdajax.reporting.predictor import Inputs
from cdajax.reporting.storage import SavedModel, without_data
from cdajax.tables.levels import Matches
from cdajax.tables.new_arrays import NewArrays
from cdajax.tables.new_rows import NewTable
from cdajax.tables.recipe import row_labels


def require_data(model: Any, cure: str) -> None:
    without_data(model)
    if isinstance(model, SavedModel):
        raise InputError(f"A saved fit does not hold the training data or the priors. {cure}")


def merged_inputs(fixed: Regression, terms: Sequence[Term], rows: np.ndarray) -> Inputs:
    """Return some rows as a model keeps them: merged, and with standardised columns."""

    def take(values: Any) -> Any:
        return None if values is None else np.asarray(values)[rows]

    groups = {t.name: (Matches(rows if t.index is None else take(t.index), []), take(t.covariate)) for t in terms}
    return Inputs(take(fixed.rows.design), take(fixed.rows.offset), None, groups)


class TrainingRows:
    """The user's rows, in their order, as they were before weighting and merging."""

    def __init__(self, model: Any, with_groups: bool = True) -> None:
        self._fixed = model.fixed
        self._terms = model.terms if with_groups else ()
        self.training = without_data(model).recipe.training
        self._own = self._fixed.origin or self._fixed.rows
        self._has_trials = model.description.family == "binomial"
        self.count = len(self._own.y)
        self.labels = np.arange(self.count) if self.training.labels is None else np.asarray(self.training.labels)

    @property
    def y(self) -> np.ndarray:
        return np.asarray(self._own.y if self.training.y is None else self.training.y)

    @property
    def trials(self) -> np.ndarray | None:
        if not self._has_trials:
            return None
        return np.asarray(self._own.size) if self.training.trials is None else self.training.trials

    @property
    def is_counted(self) -> np.ndarray:
        """Which rows have some weight, trials and exposure."""
        return np.asarray(self._own.size) > 0

    def merged(self, rows: Any) -> Any:
        """Return where the model keeps these rows."""
        return rows if self._fixed.origin is None else self._fixed.origin.index[rows]

    def coefficients(self, beta: np.ndarray) -> np.ndarray:
        return np.asarray(self._fixed.from_user) @ beta

    def inputs(self, rows: slice | np.ndarray) -> Inputs:
        rows = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        inputs = merged_inputs(self._fixed, self._terms, self.merged(rows))
        if self.training.unexposed is not None:
            inputs = inputs._replace(offset=np.where(self.training.unexposed[rows], -np.inf, inputs.offset))  # type: ignore[arg-type]
        return inputs._replace(trials=None if self.trials is None else self.trials[rows])


class NewRows:
    """New data, with their own offset, exposure, trials and groups."""

    def __init__(
        self, model: SavedModel, new: Any, given: Mapping[str, Any], parts: Collection[str], drop_missing: bool
    ) -> None:
        recipe = model.recipe
        present = {role: value for role, value in given.items() if value is not None}
        check_roles(
            model.family_name, model.family, present | ({"trials": 1} if model.family_name == "binomial" else {})
        )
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

    def inputs(self, rows: slice) -> Inputs:
        block = self._table.block(rows)
        offset, exposure, trials = (block.columns.get(role) for role in ("offset", "exposure", "trials"))
        source = Source(self._names, block.place)
        if trials is not None:
            is_bad = (trials < 0) | (trials != np.floor(trials)) | (trials >= 2.0**63)
            source.refuse("trials", trials, is_bad, "but trials are counts: 0, 1, 2, ...")
        if exposure is not None:
            source.refuse("exposure", exposure, exposure < 0, "but it cannot be negative.")
            with np.errstate(divide="ignore"):
                offset = np.log(exposure) + (0 if offset is None else offset)
        return Inputs(block.X, offset, trials, block.groups)
