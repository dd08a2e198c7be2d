"""Running until there are enough effective draws.

The draws are looked at after counts that depend on the draws alone, and never on the clock. So a seed gives the same
result on a busy machine, on several hosts, and after a run has been resumed.
"""

import math
from typing import Any

import numpy as np

from cdajax.errors import InputError
from cdajax.options import Settings
from cdajax.sampling.diagnostics import LEAST_ESS, WORST_RHAT, as_columns, checked_levels, convergence
from cdajax.sampling.record import Record

_LEAST_DRAWS = 100
# A sampler that needs more steps than this for an effective draw is taken to be stuck.
_PATIENCE = 100
_MARGIN, _SAFE_GROWTH, _MOST_GROWTH = 1.1, 1.5, 4
# Until this many of the worst at the last full look have reached the goal, the others are not looked at.
_SUSPECTS = 8
# While R-hat would draw a warning, the run grows by these factors in turn.
_GROWTHS_FOR_RHAT = 1.5, 1.5, 1.5


def _is_measured(name: str) -> bool:
    return not name.startswith("u_")


def check_goal(settings: Settings) -> None:
    if settings.keep is not None and not any(map(_is_measured, settings.keep)):
        raise InputError("`ess` is for the coefficients and hyperparameters, but `keep` has none. Add 'beta' to it.")


def _first_count(ess: int, chains: int) -> int:
    return max(math.ceil(ess / chains), _LEAST_DRAWS)


def most_draws(ess: int, settings: Settings) -> int:
    """Return the limit for a run that states none."""
    return min(_PATIENCE * _first_count(ess, settings.chains), (2**31 - 2**20) // settings.thin)


def _diagnose(record: Record, count: int, with_effects: bool = False, columns: Any = slice(None)) -> np.ndarray:
    """Return the rows of `convergence` for the first `count` draws."""
    blocks = []
    for name, values in record.between(0, count)["draws"].items():
        values = as_columns(values)
        if _is_measured(name) or with_effects:
            blocks.append(values if _is_measured(name) else values[..., checked_levels(values.shape[2])])
    draws = np.concatenate(blocks, axis=2)[..., columns]
    return convergence([""] * draws.shape[2], draws).to_numpy()


def _each_ess(record: Record, count: int, columns: Any = slice(None)) -> np.ndarray:
    """Return the bulk or tail ESS, whichever is lower, of the coefficients and hyperparameters."""
    return np.nan_to_num(_diagnose(record, count, columns=columns)[:, :2]).min(axis=1)


def worst_ess(record: Record, count: int) -> float:
    return float(_each_ess(record, count).min())


def _growth(ratio: float) -> float:
    """The least of many noisy estimates is too low, so a long way is not gone at once."""
    return min(ratio, max(ratio / 2, _SAFE_GROWTH), _MOST_GROWTH)


def draws_wanted(record: Record, ess: int | None, chains: int) -> int:
    """Return how many draws a chain needs before the next look. If the record has that many, the run is over."""
    if ess is None:
        return record.capacity
    count, growths = _first_count(ess, chains), list(_GROWTHS_FOR_RHAT if ess >= LEAST_ESS else ())
    reached, suspects = 0.0, None
    while count < record.capacity and count <= record.count:
        if suspects is None or (reached := _each_ess(record, count, suspects).min()) >= ess:
            each = _each_ess(record, count)
            reached, suspects = each.min(), np.argsort(each)[:_SUSPECTS]
        if reached < ess:
            count = math.ceil(count * _growth(_MARGIN * ess / max(reached, 1e-9)))
        elif growths and (_diagnose(record, count, with_effects=True)[:, 2] > WORST_RHAT).any():
            count = math.ceil(count * growths.pop())
        elif count < record.count and worst_ess(record, record.count) < ess:  # a longer run was stored, and fell back
            count = record.count
        else:
            break
    return min(count, record.capacity)


def shortfall(record: Record, ess: int | None) -> list[str]:
    """Say so if the run ended before its goal."""
    if ess is None or (reached := worst_ess(record, record.count)) >= ess:
        return []
    return [
        f"The run stopped at {record.count:,} draws a chain, with {math.floor(reached):,} of the {ess:,} effective "
        "draws that were asked for. Allow more `draws`, or raise `thin` if they would not fit in memory."
    ]
