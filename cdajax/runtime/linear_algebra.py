"""Factorisations and solves that are safe under `vmap`. Traced code uses these, and never JAX's own.

Before JAX 0.12, a LAPACK call on a batch of matrices hands them to XLA's thread pool and waits, from a thread of that
pool. Once every thread waits, the program hangs. So there these give LAPACK one matrix at a time. Devices other than
a CPU keep their batched calls, and NumPy's arrays go to NumPy.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from cdajax.runtime.arrays import Leaf, namespace

CAN_HANG = jax.__version_info__ < (0, 12)
# Up to this width, array code that works on all the matrices at once is faster than LAPACK, unless they are this few.
_MOST_NARROW, _MOST_FEW = 12, 2


def _safe_under_vmap(function: Callable[..., Any], narrow: Callable[..., Any] | None = None) -> Callable[..., Any]:
    """Guard ``function(matrix, *arrays)``. `narrow` does its job for small matrices, with a last axis for the batch."""
    guarded = jax.custom_batching.custom_vmap(function)

    @guarded.def_vmap
    def over_batch(size: int, is_batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        def on_cpu(*arrays: Array) -> Any:
            pairs = zip(arrays, is_batched, strict=True)
            stacks = [array if flag else jnp.broadcast_to(array, (size, *array.shape)) for array, flag in pairs]
            if size <= _MOST_FEW and not CAN_HANG:
                return at_once(*arrays)
            if narrow is not None and size > _MOST_FEW and arrays[0].shape[-1] <= _MOST_NARROW:
                return jnp.moveaxis(narrow(*(jnp.moveaxis(stack, 0, -1) for stack in stacks)), -1, 0)
            return lax.map(lambda one: guarded(*one), stacks)

        at_once = jax.vmap(function, [0 if flag else None for flag in is_batched])
        if is_batched[0]:
            results = lax.platform_dependent(*arrays, cpu=on_cpu, default=at_once)
        else:  # one matrix with many right-hand sides, unless an outer `vmap` brings more
            results = _safe_under_vmap(at_once)(*arrays)
        return results, jax.tree.map(lambda _: True, results)

    return guarded


def _in_either(function: Callable[..., Any], *arrays: Leaf) -> Any:
    """Call ``function(linalg, *arrays)`` with JAX's module or NumPy's. Where JAX gives NaN, so does this."""
    if namespace(arrays) is jnp:
        return _safe_under_vmap(partial(function, jnp.linalg))(*arrays)
    try:
        return function(np.linalg, *arrays)
    except np.linalg.LinAlgError:
        return jax.tree.map(lambda part: part * np.nan, function(np.linalg, np.eye(len(arrays[0])), *arrays[1:]))


def cholesky(matrix: Leaf) -> Leaf:
    """Return the lower factor of a positive definite `matrix` (d, d)."""
    return _in_either(lambda linalg, matrix: linalg.cholesky(matrix), matrix)


def eigh(matrix: Leaf) -> tuple[Leaf, Leaf]:
    """Return the eigenvalues and eigenvectors of a symmetric `matrix` (d, d)."""
    return _in_either(lambda linalg, matrix: tuple(linalg.eigh(matrix)), matrix)


def solve(matrix: Leaf, right: Leaf) -> Leaf:
    """Return A⁻¹b, where A is `matrix` (d, d) and b is `right`, (d,) or (d, k)."""
    return _in_either(lambda linalg, matrix, right: linalg.solve(matrix, right), matrix, right)


def solve_triangular(matrix: Leaf, right: Leaf, *, lower: bool = False, transpose: bool = False) -> Leaf:
    """Do `solve` for a triangular `matrix`, or for its transpose."""
    if namespace(matrix, right) is np:
        return scipy.linalg.solve_triangular(matrix, right, int(transpose), lower, check_finite=False)
    solver = partial(jax.scipy.linalg.solve_triangular, lower=lower, trans=int(transpose))
    return _safe_under_vmap(lambda matrix, right: solver(matrix, right))(matrix, right)


def _perturbed_solve(matrix: Array, right: Array, noise: Array) -> Array:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    whitened = lax.linalg.triangular_solve(factor, right[:, None], left_side=True, lower=True) + noise[:, None]
    return lax.linalg.triangular_solve(factor, whitened, left_side=True, lower=True, transpose_a=True)[:, 0]


def _narrow_perturbed_solve(matrices: Array, rights: Array, noises: Array) -> Array:
    """Build [Lᵀ, L⁻¹b] a row at a time, then substitute backwards. Rows and entries not yet reached are zero."""
    width = len(rights)
    wanted = jnp.concatenate([matrices.swapaxes(0, 1), rights[:, None]], axis=1)

    def factor_row(j: Array, upper: Array) -> Array:
        row = wanted[j] - (upper[:, j, None] * upper).sum(axis=0)
        return upper.at[j].set(row / jnp.sqrt(row[j]))

    upper = lax.fori_loop(0, width, factor_row, jnp.zeros_like(wanted))
    whitened = upper[:, width] + noises

    def substitute(done: Array, solution: Array) -> Array:
        j = width - 1 - done
        return solution.at[j].set((whitened[j] - (upper[j, :width] * solution).sum(axis=0)) / upper[j, j])

    return lax.fori_loop(0, width, substitute, jnp.zeros_like(whitened))


def perturbed_solve(matrix: Array, right: Array, noise: Array) -> Array:
    """Return L⁻ᵀ(L⁻¹b + z), where LLᵀ is `matrix` (d, d), b is `right` (d,) and z is `noise` (d,)."""
    return _safe_under_vmap(_perturbed_solve, _narrow_perturbed_solve)(matrix, right, noise)


def batched_lapack_calls(program: jax.stages.Lowered) -> list[str]:
    """Return the LAPACK routines that `program` calls on a batch of matrices."""
    return re.findall(r'custom_call @(lapack_\w+).*num_batch_dims = "[1-9]', program.as_text())
