"""From checked observations to a model."""

from collections.abc import Sequence

import jax
import numpy as np

from cdajax.families.base import Family
from cdajax.models.inputs import Observations
from cdajax.models.merging import find_duplicates
from cdajax.models.priors import Flat, Prior, resolve_prior
from cdajax.models.propriety import check_proper
from cdajax.models.regression import Description, Origin, Regression
from cdajax.models.rows import Rows
from cdajax.models.scaling import aligned_copy, measure_columns, release_pages


def build_regression(
    observations: Observations,
    family: Family,
    prior: Prior | None,
    *,
    family_name: str,
    formula: str | None = None,
    keys: Sequence[np.ndarray] = (),
) -> Regression:
    """Merge equal rows, standardise the columns and attach the prior. Rows that differ in `keys` stay apart."""
    X, names, y, size, offset, tally = observations
    num_rows, origin = len(y), None
    duplicates = find_duplicates(X, *keys, *([] if offset is None else [offset]))
    if duplicates is not None:
        leaders, group = duplicates
        origin = Origin(group, y.copy(), size.copy())
        X, y, size = X[leaders], np.bincount(group, y), np.bincount(group, size)
        offset = None if offset is None else offset[leaders]
    y, size, offset = jax.tree.map(aligned_copy, (y, size, offset))

    scaling = measure_columns(X, size)
    standard_prior, texts = resolve_prior(prior, scaling, names)
    design = scaling.apply(X)
    release_pages(observations.X)
    release_pages(observations.y)
    if isinstance(prior, Flat):
        check_proper(design, y, size, family.has_trials, scaling, names)

    priors = tuple(zip(names, texts, strict=True))
    if family.dispersion is not None:
        standard_prior = standard_prior._replace(matrix=np.pad(standard_prior.matrix, [(0, 0), (0, 1)]))
        priors += (("dispersion", family.dispersion.prior_text),)
    description = Description(family_name, family.link, num_rows, float(y.sum()), priors, formula)
    arrays = Rows(design, y, size, offset), standard_prior, scaling.to_user(), scaling.from_user(), tally
    return Regression(*arrays, family, names, description, origin)
