"""From checked observations and groups to a mixed model."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np

from cdajax.errors import InputError
from cdajax.families.base import Family
from cdajax.models.building import build_regression
from cdajax.models.group_inputs import Grouping
from cdajax.models.group_priors import GroupPrior, resolve_group_prior
from cdajax.models.group_propriety import check_sds_proper
from cdajax.models.groups import Term
from cdajax.models.inputs import Observations
from cdajax.models.mixed import Mixed
from cdajax.models.priors import Flat, Prior
from cdajax.models.regression import Origin, Regression
from cdajax.models.scaling import aligned_copy


def _sort_rows(fixed: Regression, codes: np.ndarray) -> tuple[Regression, np.ndarray]:
    """Put the rows in the order of `codes`, and return for each one a row of the user's that went into it."""
    origin = fixed.origin or Origin(np.arange(len(codes)), fixed.rows.y, fixed.rows.size)  # type: ignore[arg-type]
    leaders = np.empty(len(fixed.rows.y), int)
    leaders[origin.index] = np.arange(len(codes))
    if (np.diff(codes[leaders]) >= 0).all():
        return fixed, leaders
    order = np.argsort(codes[leaders], kind="stable")
    rows = jax.tree.map(lambda column: aligned_copy(column[order]), fixed.rows)
    origin = origin._replace(index=np.argsort(order).astype(np.int32)[origin.index])  # type: ignore[arg-type]
    return replace(fixed, rows=rows, origin=origin), leaders[order]


def _term(name: str, grouping: Grouping, leaders: np.ndarray) -> Term:
    codes, labels, covariate = grouping
    if covariate is not None and not 1e-100 < np.abs(covariate).max() < 1e100:
        raise InputError(
            f"The largest value of the slope {name!r} has size {np.abs(covariate).max():g}. Rescale its column, or "
            "remove the term if it is all zero."
        )
    index = None if np.array_equal(codes[leaders], np.arange(len(labels))) else codes[leaders].astype(np.int32)
    arrays = jax.tree.map(aligned_copy, (index, None if covariate is None else covariate[leaders]))
    return Term(*arrays, name=name, count=len(labels))  # type: ignore[misc]


def build_mixed(
    observations: Observations,
    groups: Mapping[str, Grouping],
    family: Family,
    prior: Prior | None,
    group_prior: GroupPrior | Mapping[str, GroupPrior] | None,
    *,
    family_name: str,
    formula: str | None = None,
) -> Mixed:
    """Build the fixed part, merging only rows that share their groups, and attach the terms, coarsest first."""
    names = sorted(groups, key=lambda name: len(groups[name].labels))
    sd_prior, texts = resolve_group_prior(group_prior, names)
    keys = [key for codes, _, covariate in groups.values() for key in (codes, covariate) if key is not None]
    fixed = build_regression(observations, family, prior, family_name=family_name, formula=formula, keys=keys)
    # Sorted, the finest factor is read in sequence, and needs no index at all if it has one level per row.
    fixed, leaders = _sort_rows(fixed, groups[names[-1]].codes)
    terms = tuple(_term(name, groups[name], leaders) for name in names)
    check_sds_proper(fixed, terms, sd_prior, isinstance(prior, Flat))

    assert fixed.description is not None
    priors = fixed.description.priors + tuple((f"sd_{name}", text) for name, text in zip(names, texts, strict=True))
    levels = {name: groups[name].labels for name in names}
    return Mixed(fixed, terms, sd_prior, replace(fixed.description, priors=priors), levels)
