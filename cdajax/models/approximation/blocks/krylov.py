"""What an elimination that is a little off can still tell of the true Hessian, given products with that.

Each function takes ``times``, the Hessian's product, and ``solve``, the elimination's stand-in for its inverse.
"""

from collections.abc import Callable

import numpy as np

_MOST_ITERATIONS, _TOLERANCE = 30, 1e-3

Operator = Callable[[np.ndarray], np.ndarray]


def conjugate_gradients(times: Operator, solve: Operator, right: np.ndarray) -> np.ndarray:
    """SciPy's would measure the residual without the preconditioner, and so see only the pinned directions."""
    answer, residual, direction = 0 * right, right, solve(right)
    first = size = residual @ direction
    for _ in range(_MOST_ITERATIONS):
        if not size > _TOLERANCE**2 * first:
            break
        product = times(direction)
        length = size / (direction @ product)
        answer, residual = answer + length * direction, residual - length * product
        solved, before = solve(residual), size
        size = residual @ solved
        direction = solved + size / before * direction
    return answer


def extreme_directions(
    times: Operator, solve: Operator, start: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `count` directions in which the Hessian is furthest from the stand-in, and the ratios of the two.

    This is Lanczos's method. A direction (a row) has the length 1 in the stand-in, or is zero if none is left.
    """
    vectors, images, products = (np.zeros((_MOST_ITERATIONS, len(start))) for _ in range(3))
    image = times(start)
    for k in range(_MOST_ITERATIONS):
        for _ in range(2):  # once leaves enough rounding for a direction to be found twice
            image = image - (vectors @ image) @ images
        vector = solve(image)
        if not (square := vector @ image) > _TOLERANCE**2:
            break
        vectors[k], images[k] = vector / square**0.5, image / square**0.5
        image = products[k] = times(vectors[k])
    ratios, weights = np.linalg.eigh(vectors @ products.T + np.diag(~vectors.any(axis=1)))
    ratios = np.maximum(ratios, 1e-8)
    chosen = np.argsort(-np.abs(np.log(ratios)), kind="stable")[:count]
    return weights[:, chosen].T @ vectors, ratios[chosen]
