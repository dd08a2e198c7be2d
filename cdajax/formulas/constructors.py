"""The two ways to make a model: from arrays, and from a formula and a table."""

import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cdajax.errors import FitWarning, InputError
from cdajax.families import find_family
from cdajax.families.base import Family
from cdajax.formulas.recipe import GroupLevels, Recipe, Training, find_sources, row_labels
from cdajax.models import Model
from cdajax.models.alignment import check_aligned, names_of_columns
from cdajax.models.construction import build_model
from cdajax.models.groupings import check_groups, group_parts, undetermined_scales
from cdajax.models.observations import Choice, Source, check_matrix, check_observations, days_of
from cdajax.models.priors.coefficients import Prior
from cdajax.models.priors.scales import LKJ, GroupPrior
from cdajax.models.shrinkage import has_horseshoe
from cdajax.options import Modelling

_DEFAULT_FAMILY = Modelling().family


def from_arrays(
    X: ArrayLike,
    y: ArrayLike,
    *,
    family: str | Family = _DEFAULT_FAMILY,
    link: str | None = None,
    trials: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    groups: Any = None,
    prior: Prior | Mapping[str, Prior | GroupPrior] | None = None,
    group_prior: GroupPrior | Mapping[str, GroupPrior] | None = None,
    names: Sequence[str] | None = None,
) -> Model:
    """Make a model from a design matrix and an outcome.

    Parameters
    ----------
    X : (n, p)
        The predictors, used as given: no intercept is added. It may be a SciPy sparse matrix.
    y : (n,)
        The outcome: 0 or 1, or a count.
    family
        ``"bernoulli"``, ``"binomial"``, ``"poisson"`` or ``"negative_binomial"``.
    link
        ``"logit"`` (the default), ``"probit"`` or ``"cloglog"`` for the first two families; ``"log"`` for the others.
    trials : (n,)
        The number of trials, for the binomial.
    weights : (n,)
        A weight of k counts as k copies of the row.
    offset, exposure : (n,)
        `offset` and log(`exposure`) are added to the linear predictor. Durations as `exposure` count in days.
    groups
        For a mixed model: a label for each row (strings, numbers or a categorical), or a dict or a frame of such
        columns, by name. Each adds a random intercept. A dict's value may be a tuple ``(labels, x)``, for a random
        slope on x. A lone column without a name is called ``"group"``.
    prior
        `Normal`, `MultivariateNormal`, `StudentT`, `Horseshoe` or `Flat`, or a dict of these by the name of a
        coefficient or a term. The default is N(0, 10²) on the intercept at centred predictors, N(0, 2.5²) on 0/1
        columns and N(0, (2.5/sd)²) on the others. Those that a dict leaves out keep it.
    group_prior
        On the groups' standard deviations: `HalfStudentT`, `FlatVariance`, or a dict of these by group. The default is
        half-t(3, 0, 2.5).
    names
        The coefficients' labels. The default is the columns of `X` if it is a frame, or else ``x0``, ``x1``, ...

    Raises
    ------
    InputError
        If the data do not suit the family, or leave the posterior improper, or if two arguments have different indexes.

    Examples
    --------
    >>> import cdajax
    >>> model = cdajax.from_arrays([[1.0]], [1], family="binomial", trials=[1e6], prior=cdajax.Flat())
    >>> round(float(model.initial_position()["beta"][0]), 2)
    -13.82
    >>> cdajax.from_arrays([[1.0]] * 3, [0, 4, 1], family="poisson", groups={"site": ["b", "a", "c"]})
    Model(poisson, log link, coefficients: x0; groups: site (3 levels))
    """
    chosen = _choose_family(family, link)
    columns = {"trials": trials, "weights": weights, "offset": offset, "exposure": exposure}
    check_aligned({f"`{name}`": values for name, values in {"X": X, "y": y, **columns}.items()} | group_parts(groups))
    observations = check_observations(*check_matrix(X, names, has_horseshoe(prior)), y, columns, chosen, Source())
    terms, labels = ([], {}) if groups is None else check_groups(groups, len(observations.y))
    model = build_model(observations, terms, labels, prior, group_prior)
    levels = {term.name: GroupLevels([labels[term.name]], term.covariate is not None) for term in terms}
    by_name = tuple(map(str, names_of_columns(X) or ())) == observations.names
    sources, in_days = find_sources(columns, observations.given), days_of(exposure) is not None
    recipe = Recipe(observations.names, sources, levels, by_name=by_name, exposure_in_days=in_days)
    if labels:
        from cdajax.formulas.arrays import group_types  # pandas loads only for those who use groups

        recipe = replace(recipe, memory=group_types(labels))
    return _remember(model, recipe, y, observations.given, row_labels(X))


def from_formula(
    formula: str,
    frame: Any,
    *,
    family: str | Family = _DEFAULT_FAMILY,
    link: str | None = None,
    trials: str | ArrayLike | None = None,
    weights: str | ArrayLike | None = None,
    offset: str | ArrayLike | None = None,
    exposure: str | ArrayLike | None = None,
    prior: Prior | Mapping[str, Prior | GroupPrior] | None = None,
    group_prior: GroupPrior | Mapping[str, GroupPrior] | None = None,
    correlation_prior: LKJ | None = None,
    drop_missing: bool = False,
    namespace: Mapping[str, Any] | None = None,
) -> Model:
    """Make a model from a formula and a table.

    Parameters
    ----------
    formula
        As in lme4 and Bambi, with ``s(x)`` for a smooth, ``rw1(t)``, ``rw2(t)`` and ``ar1(t)`` for time, and
        ``bym2(area, graph)`` for areas. It is code: it can call NumPy as ``np``, and the functions in the
        caller's scope.
    frame
        A pandas or Polars frame, a dict of columns, or the path of a file for `read_table`. A large Parquet file is
        read in blocks.
    family, link, trials, weights, offset, exposure, prior, group_prior
        As in `from_arrays`; a string names a column.
    correlation_prior
        On the correlations of every term such as ``(1 + x|g)``. The default is ``LKJ(1)``.
    drop_missing
        Leave out the rows with a missing value in a column that is used. By default they are an error.
    namespace
        The names that the formula may use, in place of the caller's scope.

    Examples
    --------
    >>> import cdajax
    >>> frame = {"claims": [0, 2, 1, 0], "area": ["A", "B", "B", "A"], "years": [1.0, 3.0, 0.5, 2.0]}
    >>> cdajax.from_formula("claims ~ area", frame, family="poisson", exposure="years").names
    ('Intercept', 'area[B]')
    """
    from cdajax.formulas.language.formula import parse_formula  # pandas and formulae load only for those who use them
    from cdajax.formulas.language.syntax import spell
    from cdajax.formulas.parquet import read_training_file
    from cdajax.formulas.training import read_training

    chosen = _choose_family(family, link)
    if namespace is None:
        caller = sys._getframe(1)
        namespace = {**caller.f_globals, **caller.f_locals}
    columns = {"trials": trials, "weights": weights, "offset": offset, "exposure": exposure}
    is_file = isinstance(frame, str | os.PathLike)
    read = read_training_file if is_file else read_training
    inputs, recipe = read(formula, frame, columns=columns, drop_missing=drop_missing, namespace=namespace)
    design, names, groups, levels, y, arrays, place, structures, _ = inputs
    if not names:
        raise InputError("A formula with group terms needs a fixed effect too. Keep the intercept: remove the 0 or -1.")
    named = {key: value for key, value in columns.items() if isinstance(value, str)}
    source = Source(named | {"y": spell(parse_formula(formula, recipe.memory.borrowed).response)}, place)
    observations = check_observations(design, names, y, arrays, chosen, source)
    model = build_model(observations, groups, levels, prior, group_prior, structures, correlation_prior)
    labels = place.table_index if is_file else row_labels(frame)
    if place.kept is not None:
        labels = place.kept if labels is None else labels[place.kept]
    return _remember(model, recipe, y, observations.given, labels)


def _choose_family(family: str | Family, link: str | None) -> Choice:
    name = family.name if isinstance(family, Family) else family
    return name, find_family(name, link, [family])


def _remember(model: Model, recipe: Recipe, y: Any, arrays: Mapping[str, Any], labels: Any) -> Model:
    """Put the recipe on the model, with what weighting and merging hide of the user's rows."""
    for caution in undetermined_scales(model):
        warnings.warn(caution, FitWarning, stacklevel=3)
    weights, trials, exposure = (arrays.get(role) for role in ("weights", "trials", "exposure"))
    unexposed = None if exposure is None or exposure.all() else exposure == 0
    training = Training(labels, trials=None if trials is None else trials.copy(), unexposed=unexposed)
    if weights is not None:
        training = training._replace(y=np.array(y, float).ravel().round(), weights=weights.copy())
    return replace(model, description=replace(model.description, recipe=replace(recipe, training=training)))
