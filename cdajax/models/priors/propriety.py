"""Whether flat priors give a proper posterior.

The likelihoods are log-concave, so the coefficients are bounded unless some direction never lowers the likelihood.
Such a direction either changes no row (collinear columns) or helps every row it changes (separation).

As a group's σ grows, each level whose likelihood falls on both sides costs a factor 1/σ. Each direction of the
coefficients that has a flat prior and that those levels can absorb gives one back. The posterior of log σ must fall.
"""

from collections.abc import Collection, Sequence

import numpy as np

from cdajax.errors import InputError
from cdajax.models.priors.scales import SdPrior
from cdajax.models.rows import Rows
from cdajax.runtime.arrays import host_blocks
from cdajax.terms import Design, Levels, as_term
from cdajax.terms.scaling import Scaling

_CURE = "or use a proper prior, such as the default."
_ROWS_PER_ROUND = 500


def _columns_of(direction: np.ndarray, scaling: Scaling, names: Sequence[str]) -> str:
    effects = np.abs(scaling.to_user() @ direction * scaling.scale)
    return ", ".join(f"`{name}`" for name, effect in zip(names, effects, strict=True) if effect > 1e-6 * effects.max())


def _null_direction(design: Design, is_used: np.ndarray) -> np.ndarray | None:
    gram = sum(design[block].gram(is_used[block].astype(float)) for block in host_blocks(design))
    norms = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    null = vectors[:, values <= 1e-13 * max(values[-1], 1)]
    return null @ np.sqrt(np.arange(2, null.shape[1] + 2)) / norms if null.size else None


def _separating_direction(design: Design, may_fall: np.ndarray, may_rise: np.ndarray) -> np.ndarray | None:
    """Find a direction with few slopes that moves some rows, and each only in a way it is allowed to.

    The linear programme starts with no rows and takes in the ones its answer violates, so it stays small for any n.
    """
    from scipy.optimize import linprog

    gain = design.transpose(may_rise.astype(float) - may_fall)
    if not gain.any():
        return None
    gain /= np.abs(gain).max()
    constraints = np.empty((0, len(gain)))
    while True:
        result = linprog(
            np.ones(2 * len(gain)),
            A_ub=np.hstack([constraints, -constraints]),
            b_ub=np.zeros(len(constraints)),
            A_eq=np.hstack([gain, -gain])[None],
            b_eq=[1.0],
            options={"primal_feasibility_tolerance": 1e-10},
        )
        if not result.success:
            return None
        direction = result.x[: len(gain)] - result.x[len(gain) :]
        move = design.predictor(direction)
        violation = np.where(move > 0, move * ~may_rise, -move * ~may_fall)
        if violation.max() <= 1e-9 * max(1.0, np.abs(direction).max()):
            return direction
        worst = np.argpartition(-violation, min(_ROWS_PER_ROUND, len(move) - 1))[:_ROWS_PER_ROUND]
        worst = worst[violation[worst] > 0]
        constraints = np.vstack([constraints, design[worst].dense() * np.sign(move[worst, None])])


def check_proper(
    design: Design, y: np.ndarray, size: np.ndarray, has_trials: bool, scaling: Scaling, names: Sequence[str]
) -> None:
    """Raise an error that names the columns at fault, if the standardised `design` leaves the posterior improper."""
    improper = "The posterior is improper under a flat prior"
    direction = _null_direction(design, size > 0)
    if direction is not None:
        raise InputError(
            f"{improper}: these columns are collinear, or all zero: {_columns_of(direction, scaling, names)}. "
            f"Drop the redundant ones, {_CURE}"
        )
    may_fall, may_rise = y == 0, (y == size) if has_trials else (size == 0)
    direction = _separating_direction(design, may_fall, may_rise)
    if direction is None:
        return
    if may_fall.all() or may_rise.all():
        what = "there are no events" if may_fall.all() else "every trial is an event"
        raise InputError(f"{improper}: {what}. Check the outcome column, {_CURE}")
    raise InputError(
        f"{improper}: there is separation, in that these columns predict some rows' outcomes perfectly: "
        f"{_columns_of(direction, scaling, names)}. Drop or pool them, {_CURE}"
    )


def check_flat_columns(
    rows: Rows, has_trials: bool, matrix: np.ndarray, scaling: Scaling, names: Sequence[str]
) -> bool:
    """Do `check_proper` for the coefficients whose rows of the prior's `matrix` are zero, and say if there are any."""
    design, is_flat = rows.design, np.asarray(~matrix.any(axis=1))
    if is_flat.any() and not is_flat.all():
        free = np.linalg.inv(np.where(is_flat[:, None], scaling.to_user() * scaling.scale[:, None], matrix))[:, is_flat]
        design, names = Design.of(as_term(design.predictor(free))), np.array(names)[is_flat].tolist()
        scaling = Scaling(np.zeros(len(names)), np.ones(len(names)), None)
    if is_flat.any():
        check_proper(design, rows.y, rows.size, has_trials, scaling, names)
    return bool(is_flat.any())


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


def check_sds_proper(
    rows: Rows, has_trials: bool, prior: SdPrior, has_flat_coefficients: bool, tied: Collection[str] = ()
) -> None:
    """Raise an error if some σ can grow without bound, alone or with those of the factors it is nested in.

    The effects of the groups that are `tied` by a structure are not independent, as the argument needs.
    """
    groups = [term for term in rows.groups if term.has_scale]
    growth = np.asarray(prior.power - 2 * prior.decay)
    terms = [None if term.name in tied else term.partition() for term in groups]
    for position, term in enumerate(terms):
        if growth[position] < 0 and not has_flat_coefficients:
            continue
        if term is None:
            name = groups[position].name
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
