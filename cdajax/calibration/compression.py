"""Letting a few weighted rows stand for all of them."""

import jax.numpy as jnp
from jax import Array, lax

from cdajax.models import Rows, sum_over_rows
from cdajax.runtime.linear_algebra import eigh
from cdajax.terms import Design

_RIDGE = 1e-3
_CAPPING_ROUNDS = 12
_PAGE = 128


def _capped_factor(scores: Array, size: int) -> Array:
    """Return the c for which min(c·`scores`, 1) adds up to `size`, or as near below as a few rounds get."""

    def raise_factor(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, _, factor = carry

        def of_block(block: Rows) -> tuple[Array, Array]:
            is_capped = factor * block.size >= 1
            return is_capped.sum(dtype=scores.dtype), jnp.where(is_capped, 0, block.size).sum()

        capped, rest = sum_over_rows(of_block, Rows(Design.of(), scores, scores, None))
        raised = (size - capped) / rest
        return rounds + 1, factor, jnp.where(jnp.isfinite(raised), jnp.maximum(raised, factor), factor)

    start = jnp.int32(0), *jnp.array([-1, 0], scores.dtype)
    return lax.while_loop(lambda carry: (carry[0] < _CAPPING_ROUNDS) & (carry[2] > carry[1]), raise_factor, start)[2]


def select_rows(scores: Array, size: int) -> tuple[Array, Array]:
    """Choose `size` rows by systematic sampling, with chances proportional to `scores` (n,) and capped at 1.

    Returns their positions and their weights, which are one over the chances. Spare places get weight 0. The choice is
    not random, so a calibration is a function of the position alone.
    """
    if len(scores) <= size:
        return jnp.arange(len(scores)), jnp.ones_like(scores)

    factor = _capped_factor(scores, size)
    # Running totals of whole pages, and then within the pages that hold a mark: one over all rows takes several copies.
    paged = len(scores) // _PAGE * _PAGE
    totals = jnp.minimum(factor * scores[:paged], 1).reshape(-1, _PAGE).sum(axis=1)
    starts = jnp.concatenate([jnp.zeros(1, scores.dtype), jnp.cumsum(totals)])
    marks = jnp.arange(size, dtype=scores.dtype) + 0.5
    pages = jnp.searchsorted(starts, marks) - 1
    rows = pages[:, None] * _PAGE + jnp.arange(_PAGE)
    ends = starts[pages, None] + jnp.minimum(factor * scores.at[rows].get(mode="fill", fill_value=0), 1).cumsum(axis=1)
    index = jnp.minimum(rows[:, 0] + jnp.minimum((ends < marks[:, None]).sum(axis=1), _PAGE - 1), len(scores) - 1)
    chances = jnp.minimum(factor * scores[index], 1)
    return index, jnp.where((marks <= ends[:, -1]) & (chances > 0), 1 / chances, 0)


def _matrix_power(matrix: Array, power: float, floor: float) -> Array:
    values, vectors = eigh(matrix)
    return (vectors * jnp.maximum(values, floor) ** power) @ vectors.T


def restore_hessian(sampled: Array, wanted: Array) -> tuple[Array, Array]:
    """Return a symmetric M and a positive definite G with M·`sampled`·M + G ≈ `wanted`, in whitened coordinates.

    Both matrices get a small ridge. A direction that the sample missed then ends up in G, as a Gaussian term.
    """
    ridge = _RIDGE * jnp.eye(len(sampled), dtype=sampled.dtype)
    root, inverse_root = (_matrix_power(sampled + ridge, power, _RIDGE) for power in (0.5, -0.5))
    stretch = inverse_root @ _matrix_power(root @ (wanted + ridge) @ root, 0.5, _RIDGE**2) @ inverse_root
    return stretch, stretch @ ridge @ stretch
