"""From checked observations and terms to a model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from cdajax.errors import InputError
from cdajax.models.duplicates import find_duplicates
from cdajax.models.model import Description, Model, Origin
from cdajax.models.observations import Observations, log_of_exposure
from cdajax.models.priors.by_name import share_out
from cdajax.models.priors.propriety import check_flat_columns, check_sds_proper
from cdajax.models.priors.resolution import resolve_prior
from cdajax.models.priors.scales import LKJ, positive, resolve_group_prior
from cdajax.models.rows import Rows
from cdajax.models.shrinkage import take_shrunk
from cdajax.models.structures import Structure
from cdajax.models.structures.correlated import Correlated
from cdajax.runtime.arrays import aligned_copy, gather, is_traced, release_pages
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
    return map_rows(lambda column: aligned_copy(gather(column, order)), rows), origin


def _with_correlation_prior(structures: Sequence[Structure], prior: Any) -> tuple[Structure, ...]:
    if prior is None:
        return tuple(structures)
    if not isinstance(prior, LKJ):
        raise InputError(f"`correlation_prior` is {prior!r}. Use cdajax.LKJ(concentration), or None for the default.")
    if not any(isinstance(each, Correlated) for each in structures):
        raise InputError(
            "`correlation_prior` is given, but the model has no correlated effects. Add (1 + x|g), or leave it out."
        )
    concentration = np.float64(positive(prior, "concentration"))
    return tuple(
        replace(each, concentration=concentration) if isinstance(each, Correlated) else each for each in structures
    )


def build_model(
    observations: Observations,
    groups: Sequence[Term],
    levels: Mapping[str, list],
    prior: Any,
    group_prior: Any,
    structures: Sequence[Structure] = (),
    correlation_prior: Any = None,
) -> Model:
    """Merge equal rows, standardise the columns and attach the priors. `levels` holds each group's labels."""
    all_names, structures = observations.names, _with_correlation_prior(structures, correlation_prior)
    shares, of_scales = share_out(prior, all_names, [term.name for term in groups if term.has_scale])
    if is_traced([getattr(own, "__dict__", ()) for own, _ in shares]):
        raise InputError(
            "A model is built on the host, from known values. Change its prior with model.given(prior=...)."
        )
    if shrinking := take_shrunk(observations, shares):
        observations, shares, groups = shrinking.observations, shrinking.shares, [*groups, shrinking.term]
        structures, of_scales[shrinking.term.name] = (*structures, shrinking.structure), shrinking.scale_prior
    design, names, y, size, offset, tally, (family_name, family), given = observations
    rows, origin = _merged(Rows(design, y, size, offset, tuple(groups)))
    groups = sorted(rows.groups, key=lambda term: term.count)
    scaled = [term.name for term in groups if term.has_scale]
    sd_prior, sd_texts = resolve_group_prior(group_prior, scaled, of_scales)

    scaling = measure_columns(rows.design, rows.size)
    standard_prior, texts = resolve_prior(shares, scaling, names)
    design = rows.design.standardized(scaling.center, scaling.scale)
    rows = Rows(design, *jax.tree.map(aligned_copy, (rows.y, rows.size, rows.offset)), tuple(groups))  # type: ignore
    for array in row_arrays((observations.design, observations.y)):
        release_pages(array)
    is_flat = check_flat_columns(rows, family.has_trials, standard_prior.matrix, scaling, names)
    rows, origin = _sorted(rows, origin)
    rows = rows._replace(groups=tuple(term.settled() for term in rows.groups))
    tied = [name for structure in structures for name in structure.terms]
    check_sds_proper(rows, family.has_trials, sd_prior, is_flat, tied)

    priors = tuple(zip(names, texts, strict=True))
    if shrinking:
        priors = priors[: len(shrinking.term.kept)]
        priors += ((f"each of {shrinking.term.count:,} coefficients", "regularised horseshoe"),)
    if family.dispersion is not None:
        standard_prior = standard_prior._replace(matrix=np.pad(standard_prior.matrix, [(0, 0), (0, 1)]))
        priors += (("dispersion", family.dispersion.prior_text),)
    priors += tuple((f"sd_{name}", text) for name, text in zip(scaled, sd_texts, strict=True) if name in levels)
    priors += tuple(pair for structure in structures for pair in structure.prior_texts().items())
    description = Description(family_name, family.link, len(y), float(rows.y.sum()), priors, levels)
    arrays = rows, standard_prior, scaling.to_user(), scaling.from_user(), tally, sd_prior
    log_exposure = None
    if "exposure" in given:
        is_all = origin is None and "offset" not in given
        log_exposure = rows.offset if is_all else log_of_exposure(given["exposure"])
    return Model(*arrays, family, all_names, description, origin, log_exposure, structures=structures)
