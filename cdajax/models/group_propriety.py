"""Whether the data bound a group's standard deviation σ well enough for its prior.

As σ grows, each level whose likelihood falls on both sides costs a factor 1/σ, and each direction of the coefficients
that has a flat prior and that those levels can absorb gives one back. The posterior of log σ must fall in the end.
"""

from collections.abc import Sequence

import numpy as np

from cdajax.errors import InputError
from cdajax.models.group_priors import SdPrior
from cdajax.models.groups import Term
from cdajax.models.regression import Regression


def _informative_levels(fixed: Regression, term: Term) -> np.ndarray:
    y, size = np.asarray(fixed.rows.y), np.asarray(fixed.rows.size)
    index, covariate = term.on_host()
    holds_up, holds_down = y > 0, (y < size) if fixed.family.has_trials else (size > 0)
    from_below = np.where(covariate > 0, holds_up, holds_down) & (covariate != 0)
    from_above = np.where(covariate > 0, holds_down, holds_up) & (covariate != 0)
    return (np.bincount(index, from_below, term.count) > 0) & (np.bincount(index, from_above, term.count) > 0)


def _absorbed_directions(fixed: Regression, term: Term, is_informative: np.ndarray) -> int:
    index, _ = term.on_host()
    rows = np.flatnonzero(is_informative[index] & (np.asarray(fixed.rows.size) > 0))
    design, matrix = np.asarray(fixed.rows.design)[rows], term.matrix()[rows]
    squares = (matrix**2).sum(axis=0)
    within = design - matrix @ (matrix.T @ design / np.where(squares > 0, squares, 1)[:, None])
    return int((np.linalg.eigvalsh(within.T @ within) <= 1e-12 * max(len(rows), 1)).sum())


def check_sds_proper(fixed: Regression, terms: Sequence[Term], prior: SdPrior, has_flat_coefficients: bool) -> None:
    """Raise an error if some σ can grow without bound, alone or with those of the factors it is nested in."""
    growth = np.asarray(prior.power - 2 * prior.decay)
    for position, term in enumerate(terms):
        if growth[position] < 0 and not has_flat_coefficients:
            continue
        is_informative = _informative_levels(fixed, term)
        excess = growth[position] + (_absorbed_directions(fixed, term, is_informative) if has_flat_coefficients else 0)
        for other, rate in zip(terms[:position], growth, strict=False):
            is_alike = np.array_equal(other.on_host()[1], term.on_host()[1])
            if rate > 0 and is_alike and term.level_values(other.on_host()[0]) is not None:
                excess += rate
        if is_informative.sum() <= excess:
            what = "both events and non-events" if fixed.family.has_trials else "events"
            flat, cure = ("its variance", "group_prior") if growth[position] > 0 else ("the coefficients", "prior")
            raise InputError(
                f"The posterior is improper: group {term.name!r} has too few levels for a flat prior on {flat}. It "
                f"needs at least {int(excess) + 1} levels with {what}, and has {is_informative.sum()} (of {term.count} "
                f"levels). Use a proper `{cure}`, such as the default."
            )
