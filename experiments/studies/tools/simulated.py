"""The paper's simulated regressions, and exact posteriors to hold the samplers to."""

from typing import Any

import numpy as np
from scipy import special, stats

import cdajax

_BINS = 2000
_GRID = 81


def flat_model(X: Any, y: Any, **keywords: Any) -> Any:
    """Return a regression under the paper's flat prior. The first column of `X` is the intercept's."""
    names = ["Intercept", *(f"x{column}" for column in range(1, np.shape(X)[1]))]
    return cdajax.from_arrays(X, y, prior=cdajax.Flat(), names=names, **keywords)


def one_event(trials: int, link: str) -> Any:
    return flat_model([[1.0]], [1], family="binomial", trials=float(trials), link=link)


def probit_data(rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Simulate two N(1, 1) predictors, with θ = (−5, 1, −1)."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(rows), rng.normal(1.0, 1.0, (rows, 2))])
    return X, X @ [-5.0, 1.0, -1.0] + rng.standard_normal(rows) > 0


def intercept_for(events: float, rows: int) -> float:
    """Return the intercept that gives about this many rare `events`, when the slopes have length 1."""
    return float(np.log(events / rows) - 0.5)


def one_event_probit_density(theta: np.ndarray, trials: int) -> np.ndarray:
    """Return the posterior density at `theta`, an even grid that holds all of its mass."""
    density = np.exp(special.log_ndtr(theta) + (trials - 1) * special.log_ndtr(-theta))
    return density / np.trapezoid(density, theta)


def logistic_moments(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior means and standard deviations of an intercept and a slope, by quadrature. Events are rare.

    Rows are pooled at the means of narrow bins of `x`, which changes the log likelihood by about 10⁻⁶ for each event.
    The grid is over the slope and the log of the expected number of events, which are nearly independent.
    """
    counts, totals = (np.histogram(x, _BINS, weights=weights)[0] for weights in (None, x))
    centres, counts, events = totals[counts > 0] / counts[counts > 0], counts[counts > 0], x[y]
    slope = events.mean() + np.linspace(-9, 9, _GRID)[:, None] * x.std() / np.sqrt(len(events))
    low, high = np.log(stats.gamma.ppf([1e-12, 1 - 1e-12], len(events)))
    log_expected = np.linspace(low, high + 0.5, _GRID)
    intercept = log_expected - special.logsumexp(slope * centres, b=counts, axis=1, keepdims=True)
    losses = [np.logaddexp(0, a[:, None] + b * centres) @ counts for a, b in zip(intercept, slope, strict=True)]
    mass = special.softmax(len(events) * intercept + events.sum() * slope - np.array(losses))
    if max(mass[[0, -1]].sum(), mass[:, [0, -1]].sum()) > 1e-5:
        raise RuntimeError(f"With {len(events)} events in {len(x):,} rows, the posterior reaches beyond the grid.")
    points = np.stack(np.broadcast_arrays(intercept, slope)).reshape(2, -1)
    mean = points @ mass.ravel()
    return mean, np.sqrt((points - mean[:, None]) ** 2 @ mass.ravel())
