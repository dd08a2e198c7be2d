"""Letting a few weighted rows stand for all of them."""

from typing import Any

import numpy as np
from jax import Array, lax

from cdajax.models import Rows, sum_over_rows
from cdajax.models.host_passes import reduce_on_host
from cdajax.runtime.arrays import Leaf, namespace
from cdajax.runtime.linear_algebra import eigh
from cdajax.terms import Design

_RIDGE = 1e-3
_CAPPING_ROUNDS = 12
_PAGE = 128


def _capped_factor(scores: Leaf, size: int) -> Leaf:
    """Return the c for which min(c·`scores`, 1) adds up to `size`, or as near below as a few rounds get."""
    xp = namespace(scores)

    def raise_factor(carry: tuple[Leaf, Leaf, Leaf]) -> tuple[Leaf, Leaf, Leaf]:
        rounds, _, factor = carry

        def of_block(block: Rows) -> tuple[Leaf, Leaf]:
            is_capped = factor * block.size >= 1
            return is_capped.sum(dtype=scores.dtype), xp.where(is_capped, 0, block.size).sum()

        add_up: Any = reduce_on_host if xp is np else sum_over_rows
        capped, rest = add_up(of_block, Rows(Design.of(), scores, scores, None))
        raised = (size - capped) / rest
        return rounds + 1, factor, xp.where(xp.isfinite(raised), xp.maximum(raised, factor), factor)

    def is_rising(carry: tuple[Leaf, Leaf, Leaf]) -> Leaf:
        return (carry[0] < _CAPPING_ROUNDS) & (carry[2] > carry[1])

    carry = xp.int32(0), *xp.array([-1, 0], scores.dtype)
    while xp is np and is_rising(carry):
        carry = raise_factor(carry)
    return (carry if xp is np else lax.while_loop(is_rising, raise_factor, carry))[2]


@np.errstate(all="ignore")
def select_rows(scores: Leaf, size: int) -> tuple[Leaf, Leaf]:
    """Choose `size` rows by systematic sampling, with chances proportional to `scores` (n,) and capped at 1.

    Returns their positions and their weights, which are one over the chances. Spare places get weight 0. The choice is
    not random, so a calibration is a function of the position alone.
    """
    xp, last = namespace(scores), len(scores) - 1
    if len(scores) <= size:
        return xp.arange(len(scores)), xp.ones_like(scores)

    all_chances = xp.minimum(_capped_factor(scores, size) * scores, 1)
    # Running totals of whole pages, and then within the pages that hold a mark: one over all rows takes several copies.
    totals = all_chances[: len(scores) // _PAGE * _PAGE].reshape(-1, _PAGE).sum(axis=1)
    starts = xp.concatenate([xp.zeros(1, scores.dtype), xp.cumsum(totals)])
    marks = xp.arange(size, dtype=scores.dtype) + 0.5
    pages = xp.searchsorted(starts, marks) - 1
    rows = pages[:, None] * _PAGE + xp.arange(_PAGE)
    ends = starts[pages, None] + xp.where(rows <= last, all_chances[xp.minimum(rows, last)], 0).cumsum(axis=1)
    index = xp.minimum(rows[:, 0] + xp.minimum((ends < marks[:, None]).sum(axis=1), _PAGE - 1), last)
    chances = all_chances[index]
    return index, xp.where((marks <= ends[:, -1]) & (chances > 0), 1 / chances, 0)


def _matrix_power(matrix: Array, power: float, floor: float) -> Array:
    values, vectors = eigh(matrix)
    return (vectors * namespace(values).maximum(values, floor) ** power) @ vectors.T


def restore_hessian(sampled: Array, wanted: Array) -> tuple[Array, Array]:
    """Return a symmetric M and a positive definite G with M·`sampled`·M + G ≈ `wanted`, in whitened coordinates.

    Both matrices get a small ridge. A direction that the sample missed then ends up in G, as a Gaussian term.
    """
    ridge = _RIDGE * np.eye(len(sampled), dtype=sampled.dtype)
    root, inverse_root = (_matrix_power(sampled + ridge, power, _RIDGE) for power in (0.5, -0.5))
    stretch = inverse_root @ _matrix_power(root @ (wanted + ridge) @ root, 0.5, _RIDGE**2) @ inverse_root
    return stretch, stretch @ ridge @ stretch
