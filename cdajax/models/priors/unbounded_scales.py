"""Whether the data bound a group's standard deviation σ well enough for its prior.

As σ grows, each level whose likelihood falls on both sides costs a factor 1/σ, and each direction of the coefficients
that has a flat prior and that those levels can absorb gives one back. The posterior of log σ must fall in the end.
"""

import numpy as np

from cdajax.errors import InputError
from cdajax.models.priors.scales import SdPrior
from cdajax.models.rows import Rows
from cdajax.terms.levels import Levels


def _informative_levels(rows: Rows, has_trials: bool, term: Levels) -> np.ndarray:
    index, covariate = term.on_host()
    holds_up, holds_down = rows.y > 0, (rows.y < rows.size) if has_trials else (rows.size > 0)
    from_below = np.where(covariate > 0, holds_up, holds_down) & (covariate != 0)
    from_above = np.where(covariate > 0, holds_down, holds_up) & (covariate != 0)
    return (np.bincount(index, from_below, term.count) > 0) & (np.bincount(index, from_above, term.count) > 0)


def _absorbed_directions(rows: Rows, term: Levels, is_informative: np.ndarray) -> int:
    used = np.flatnonzero(term.by_row(is_informative) & (rows.size > 0))
    design, matrix = rows.design[used].dense(), term.matrix()[used]
    squares = (matrix**2).sum(axis=0)
    within = design - matrix @ (matrix.T @ design / np.where(squares > 0, squares, 1)[:, None])
    return int((np.linalg.eigvalsh(within.T @ within) <= 1e-12 * max(len(used), 1)).sum())


def check_sds_proper(rows: Rows, has_trials: bool, prior: SdPrior, has_flat_coefficients: bool) -> None:
    """Raise an error if some σ can grow without bound, alone or with those of the factors it is nested in."""
    growth, terms = np.asarray(prior.power - 2 * prior.decay), [term.partition() for term in rows.groups]
    for position, term in enumerate(terms):
        if growth[position] < 0 and not has_flat_coefficients:
            continue
        if term is None:
            name = rows.groups[position].name
            raise InputError(
                f"With {name!r}, a flat prior cannot be shown to be safe. Use proper priors, as by default."
            )
        is_informative = _informative_levels(rows, has_trials, term)
        excess = growth[position] + (_absorbed_directions(rows, term, is_informative) if has_flat_coefficients else 0)
        for other, rate in zip(terms[:position], growth, strict=False):
            if other is None:
                continue
            is_alike = np.array_equal(other.on_host()[1], term.on_host()[1])
            if rate > 0 and is_alike and term.level_values(other.on_host()[0]) is not None:
                excess += rate
        if is_informative.sum() <= excess:
            what = "both events and non-events" if has_trials else "events"
            flat, cure = ("its variance", "group_prior") if growth[position] > 0 else ("the coefficients", "prior")
            raise InputError(
                f"The posterior is improper: group {term.name!r} has too few levels for a flat prior on {flat}. It "
                f"needs at least {int(excess) + 1} levels with {what}, and has {is_informative.sum()} (of {term.count} "
                f"levels). Use a proper `{cure}`, such as the default."
            )
