"""A few weighted rows that stand for many, where events are rare."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from cdajax.models.approximation.normal import Approximation
from cdajax.models.rows import Rows
from cdajax.runtime.arrays import slices

if TYPE_CHECKING:
    from cdajax.models.model import Model

# With this many rows for each event, an estimate is off by about a fifth of its standard error.
_ROWS_PER_EVENT = 20
_LEAST_ROWS = 5000
_MOST_SHARE = 1 / 3
_BLOCK = 2**16


def sample_size(model: "Model") -> int | None:
    """Return how many rows would do for all, or None if that would save too little."""
    if model.family.log_risk_bound is None:
        return None
    levels = sum(term.count for term in model.groups if term.is_bounded)  # few shrunk columns will matter
    informative = max(int(np.count_nonzero(model.rows.y)), levels)
    size = max((_ROWS_PER_EVENT + 1) * informative, _LEAST_ROWS)
    return size if size <= _MOST_SHARE * len(model.rows.y) else None


def draw_sample(model: "Model", size: int, theta: np.ndarray, fit: Approximation | None = None) -> Rows:
    """Return the rows with events, and others in proportion to their loss at `theta` and the effects of `fit`.

    This is priority sampling (Duffield, Lund and Thorup, 2007), whose weighted sums are unbiased. Its seed is fixed,
    so that a model has one approximation.
    """
    assert model.family.log_risk_bound is not None
    rows, rng = jax.device_get(model.rows), np.random.default_rng(0)
    log_risks, priorities = np.empty((2, len(rows.y)))
    for block in slices(len(rows.y), _BLOCK):
        some = rows.take(block)
        eta = some.predictor(theta[: model.width], fit.means if fit else ())
        eta += sum(term.variances(each) for term, each in zip(some.groups, fit.variances, strict=True)) if fit else 0
        with np.errstate(divide="ignore"):
            log_risks[block] = np.where(some.y > 0, np.inf, model.family.log_risk_bound(eta) + np.log(some.size))
        priorities[block] = log_risks[block] + rng.standard_exponential(len(eta))
    runner_up, *_ = order = np.argpartition(priorities, -size - 1)[-size - 1 :]
    index = np.sort(order[1:])
    return rows.take(index).weighted(np.exp(np.fmax(priorities[runner_up] - log_risks[index], 0)))
