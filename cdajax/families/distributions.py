"""How outcomes are distributed about their means, for what is computed from draws. All is on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

LARGEST_RATE = 1e18  # a larger count would not fit in 64 bits

Streams = Callable[[str], np.random.Generator]


class Distribution(NamedTuple):
    """Functions of `means` (rows, draws), and of the `dispersion` (draws,) if the family has one.

    Attributes
    ----------
    draw
        ``(streams, means, trials, *dispersion)``: random outcomes. `trials` (rows,) may be None. Each call of a
        generator takes a stream of its own name, so that blocks of rows of any size give the same draws.
    log_constant
        ``(y, size)``: what the family's losses leave out of the log probability of `y`.
    excess
        ``(*dispersion)``: the c for which one trial or row has the variance μ + cμ².
    """

    draw: Callable[..., np.ndarray]
    log_constant: Callable[[np.ndarray, np.ndarray], np.ndarray]
    excess: Callable[..., Any]


def _draw_binomial(streams: Streams, means: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
    if trials is None:
        return (streams("counts").random(means.shape) < means).astype(np.int64)
    return streams("counts").binomial(trials.astype(np.int64)[:, None], means)


def _log_choose(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.where((y > 0) & (y < size), -np.log1p(size) - special.betaln(size - y + 1, y + 1), 0)


BINOMIAL = Distribution(_draw_binomial, _log_choose, excess=lambda: -1.0)
POISSON = Distribution(
    draw=lambda streams, means, trials: streams("counts").poisson(np.minimum(means, LARGEST_RATE)),
    log_constant=lambda y, size: -special.gammaln(y + 1),
    excess=lambda: 0.0,
)
