"""From checked observations and terms to a model."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from cdajax.models.duplicates import find_duplicates
from cdajax.models.model import Description, Model, Origin
from cdajax.models.observations import Observations, log_of_exposure
from cdajax.models.priors.coefficients import Flat
from cdajax.models.priors.propriety import check_proper, check_sds_proper
from cdajax.models.priors.resolution import resolve_prior
from cdajax.models.priors.scales import resolve_group_prior
from cdajax.models.rows import Rows
from cdajax.runtime.arrays import aligned_copy, release_pages
from cdajax.terms import Term, map_rows, row_arrays
from cdajax.terms.scaling import measure_columns


def _merged(rows: Rows) -> tuple[Rows, Origin | None]:
    """Add up the rows that share all their terms and their offset."""
    duplicates = find_duplicates(rows.design, *row_arrays((rows.groups, rows.offset)))
    if duplicates is None:
        return rows, None
    leaders, index = duplicates
    merged = rows.take(leaders)._replace(y=np.bincount(index, rows.y), size=np.bincount(index, rows.size))
    return merged, Origin(index, rows.y.copy(), rows.size.copy())


def _sorted(rows: Rows, origin: Origin | None) -> tuple[Rows, Origin | None]:
    """Sort by the finest factor. It is then read in sequence, and needs no index at all if it has one level per row."""
    finest = rows.groups[-1].partition() if rows.groups else None
    if finest is None or (np.diff(codes := finest.on_host()[0]) >= 0).all():
        return rows, origin
    order = np.argsort(codes, kind="stable")
    index, y, size = origin or (np.arange(len(order)), rows.y, rows.size)
    origin = Origin(np.argsort(order).astype(np.int32)[index], y, size)
    return map_rows(lambda column: aligned_copy(column[order]), rows), origin


def build_model(
    observations: Observations, groups: Sequence[Term], levels: Mapping[str, list], prior: Any, group_prior: Any
) -> Model:
    """Merge equal rows, standardise the columns and attach the priors. `levels` holds each group's labels."""
    design, names, y, size, offset, tally, (family_name, family), given = observations
    rows, origin = _merged(Rows(design, y, size, offset, tuple(groups)))
    groups = sorted(rows.groups, key=lambda term: term.count)
    sd_prior, sd_texts = resolve_group_prior(group_prior, [term.name for term in groups])

    scaling = measure_columns(rows.design, rows.size)
    standard_prior, texts = resolve_prior(prior, scaling, names)
    design = rows.design.standardized(scaling.center, scaling.scale)
    rows = Rows(design, *jax.tree.map(aligned_copy, (rows.y, rows.size, rows.offset)), tuple(groups))  # type: ignore
    for array in row_arrays((observations.design, observations.y)):
        release_pages(array)
    if isinstance(prior, Flat):
        check_proper(design, rows.y, rows.size, family.has_trials, scaling, names)
    rows, origin = _sorted(rows, origin)
    rows = rows._replace(groups=tuple(term.settled() for term in rows.groups))
    check_sds_proper(rows, family.has_trials, sd_prior, isinstance(prior, Flat))

    priors = tuple(zip(names, texts, strict=True))
    if family.dispersion is not None:
        standard_prior = standard_prior._replace(matrix=np.pad(standard_prior.matrix, [(0, 0), (0, 1)]))
        priors += (("dispersion", family.dispersion.prior_text),)
    priors += tuple((f"sd_{term.name}", text) for term, text in zip(groups, sd_texts, strict=True))
    description = Description(family_name, family.link, len(y), float(rows.y.sum()), priors, levels)
    arrays = rows, standard_prior, scaling.to_user(), scaling.from_user(), tally, sd_prior
    log_exposure = None
    if "exposure" in given:
        is_all = origin is None and "offset" not in given
        log_exposure = rows.offset if is_all else log_of_exposure(given["exposure"])
    return Model(*arrays, family, names, description, origin, log_exposure)
