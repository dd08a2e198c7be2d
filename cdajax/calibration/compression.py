"""Letting a few weighted rows stand for all of them."""

import jax.numpy as jnp
from jax import Array, lax

_RIDGE = 1e-3
_CAPPING_ROUNDS = 12


def select_rows(scores: Array, size: int) -> tuple[Array, Array]:
    """Choose `size` rows by systematic sampling, with chances proportional to `scores` (n,) and capped at 1.

    Returns their positions and their weights, which are one over the chances. Spare places get weight 0. The choice is
    not random, so a calibration is a function of the position alone.
    """
    if len(scores) <= size:
        return jnp.arange(len(scores)), jnp.ones_like(scores)

    def raise_factor(_: Array, factor: Array) -> Array:
        is_capped = factor * scores >= 1
        rest = jnp.where(is_capped, 0, scores).sum()
        raised = (size - is_capped.sum(dtype=scores.dtype)) / rest
        return jnp.where(jnp.isfinite(raised), jnp.maximum(raised, factor), factor)

    factor = lax.fori_loop(0, _CAPPING_ROUNDS, raise_factor, jnp.zeros((), scores.dtype))
    ends = jnp.cumsum(jnp.minimum(factor * scores, 1))
    marks = jnp.arange(size, dtype=scores.dtype) + 0.5
    index = jnp.minimum(jnp.searchsorted(ends, marks), len(scores) - 1)
    chances = jnp.minimum(factor * scores[index], 1)
    return index, jnp.where((marks < ends[-1]) & (chances > 0), 1 / chances, 0)


def _matrix_power(matrix: Array, power: float, floor: float) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.maximum(values, floor) ** power) @ vectors.T


def restore_hessian(sampled: Array, wanted: Array) -> tuple[Array, Array]:
    """Return a symmetric M and a positive definite G with M·`sampled`·M + G ≈ `wanted`, in whitened coordinates.

    Both matrices get a small ridge. A direction that the sample missed then ends up in G, as a Gaussian term.
    """
    ridge = _RIDGE * jnp.eye(len(sampled), dtype=sampled.dtype)
    root, inverse_root = (_matrix_power(sampled + ridge, power, _RIDGE) for power in (0.5, -0.5))
    stretch = inverse_root @ _matrix_power(root @ (wanted + ridge) @ root, 0.5, _RIDGE**2) @ inverse_root
    return stretch, stretch @ ridge @ stretch
