"""Newton's method, on the host."""

from collections.abc import Callable
from typing import Any

import numpy as np

_MOST_PASSES = 300
_CLOSE_ENOUGH = 1e-8

NO_CURVATURE = (
    "The posterior's curvature cannot be computed in float64. Look for an extreme offset (offsets are on the "
    "link scale), or for collinear columns under a very wide prior."
)


def _newton_step(value: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray | None:
    if not (np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        return None
    try:
        factor = np.linalg.cholesky(hessian)
    except np.linalg.LinAlgError:
        return None
    return -np.linalg.solve(factor.T, np.linalg.solve(factor, gradient))


def minimize(
    expand: Callable[[np.ndarray], Any],
    start: np.ndarray,
    most_passes: int = _MOST_PASSES,
    is_done: Callable[[np.ndarray], bool] = lambda point: False,
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """Return a function's minimum, with its value and Hessian there; `expand` gives the value, gradient and Hessian.

    Samplers are exact around any centre, so if the passes run out, the best point so far serves. The result is None if
    no step can be computed at `start`.
    """
    point = start
    value, gradient, hessian = map(np.asarray, expand(point))
    step = _newton_step(value, gradient, hessian)
    if step is None:
        return None
    for _ in range(most_passes):
        if -gradient @ step < _CLOSE_ENOUGH or is_done(point):
            break
        trial = [np.asarray(part) for part in expand(point + step)]
        next_step = _newton_step(*trial)
        if next_step is None or trial[0] > value + 1e-14 * abs(value):
            step = step / 3
        else:
            point, step, (value, gradient, hessian) = point + step, next_step, trial
    return point, float(value), hessian
