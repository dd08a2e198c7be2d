"""Rules for (r, b): r equates the Fisher informations with and without latents, and b the likelihoods' values.

Both informations are Xᵀ·diagonal·X, so the rules work on the diagonals, row by row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cdajax.paper.augmentations import Augmentation

# A row's term of the objective has a curvature between 0.5 and 4 in log r, so this step shrinks its error by a fifth.
_LEARNING_RATE = 0.4
_COLD_ITERATIONS = 80
_WARM_ITERATIONS = 4


class Calibration(NamedTuple):
    """The scale r > 0 and the shift b of each row. r = 1 and b = 0 is plain data augmentation."""

    r: Array
    b: Array


class Point(NamedTuple):
    """Rows at the linear predictors `eta`, and whether the prior is flat."""

    eta: Array
    y: Array
    size: Array
    is_flat: Array | bool = False


def _log_range(value: Array) -> float:
    """Return the largest |log r| for which r² is finite. A row beyond it carries no information either way."""
    return -0.5 * jnp.finfo(value.dtype).minexp * 0.69


def _complete(augmentation: Augmentation, point: Point, log_r: Array) -> Calibration:
    least = augmentation.least_scale(point.y, point.size, point.is_flat)
    log_r = jnp.clip(jnp.maximum(log_r, jnp.log(least)), -_log_range(log_r), _log_range(log_r))
    return Calibration(jnp.exp(log_r), augmentation.shift(point.eta, log_r))


def closed_form(augmentation: Augmentation, point: Point, previous: Calibration | None = None) -> Calibration:
    """Solve the paper's two equations. Given `previous`, make just one pass through them, starting from its b."""
    if previous is None:
        return _complete(augmentation, point, augmentation.log_scale(point.eta))
    return _complete(augmentation, point, augmentation.next_log_scale(point.eta, previous.b))


def _log_observed_information(augmentation: Augmentation, point: Point) -> Array:
    rate = point.y / jnp.where(point.size > 0, point.size, 1)
    curvature = augmentation.family.derivatives(point.eta, rate, jnp.ones_like(rate)).curvature
    return jnp.log(jnp.maximum(curvature, jnp.finfo(curvature.dtype).tiny))


def optimized(
    augmentation: Augmentation, point: Point, previous: Calibration | None = None, observed: bool = False
) -> Calibration:
    """Minimise Rao's distance by gradient descent. Given `previous`, take just a few steps from its r.

    Between diagonal matrices A and B the squared distance tr log²(A^(−1/2) B A^(−1/2)) is Σ (log Aᵢᵢ − log Bᵢᵢ)².
    """
    import optax

    eta = point.eta
    target = _log_observed_information(augmentation, point) if observed else augmentation.log_information(eta)
    optimizer = optax.sgd(_LEARNING_RATE)

    def half_squared_distance(log_r: Array) -> Array:
        augmented = augmentation.log_augmented_information(eta, log_r, augmentation.shift(eta, log_r))
        return 0.5 * ((augmented - target) ** 2).sum()

    def descend(_: Array, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        log_r, state = carry
        update, state = optimizer.update(jax.grad(half_squared_distance)(log_r), state)
        return jnp.clip(log_r + update, -_log_range(eta), _log_range(eta)), state

    start = jnp.zeros_like(eta) if previous is None else jnp.log(previous.r)
    iterations = _COLD_ITERATIONS if previous is None else _WARM_ITERATIONS
    log_r, _ = jax.lax.fori_loop(0, iterations, descend, (start, optimizer.init(start)))
    return _complete(augmentation, point, log_r)
