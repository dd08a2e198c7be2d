import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cdajax.runtime import linear_algebra
from cdajax.runtime.linear_algebra import batched_lapack_calls


def perturbed_solve(matrix, right, noise):
    factor = np.linalg.cholesky(matrix)
    return np.linalg.solve(factor.T, np.linalg.solve(factor, right) + noise)


def everything(matrix, right, noise):
    factor = linear_algebra.cholesky(matrix)
    return (
        linear_algebra.perturbed_solve(matrix, right, noise),
        linear_algebra.solve_triangular(factor, right, lower=True, transpose=True),
        linear_algebra.solve(matrix, right),
        linear_algebra.eigh(matrix)[0],
    )


def in_numpy(matrix, right, noise):
    triangular = np.linalg.solve(np.linalg.cholesky(matrix).T, right)
    return perturbed_solve(matrix, right, noise), triangular, np.linalg.solve(matrix, right), np.linalg.eigvalsh(matrix)


def problems(width, count=3):
    rng = np.random.default_rng(width)
    roots = rng.normal(size=(count, width, width + 2))
    return roots @ roots.swapaxes(1, 2), *rng.normal(size=(2, count, width))


@pytest.mark.parametrize("width", [1, 12, 13])
def test_a_batch_is_solved_as_numpy_solves_each(width):
    arrays = problems(width)
    solved = jax.jit(jax.vmap(linear_algebra.perturbed_solve))(*arrays)
    np.testing.assert_allclose(solved, list(map(perturbed_solve, *arrays)), rtol=1e-9)


@pytest.mark.end_to_end
@pytest.mark.parametrize("matrices_outside", [False, True])
def test_nested_batches_reach_lapack_one_at_a_time(matrices_outside):
    matrices, rights, noises = problems(13)
    axes = [(0, None, None), (None, 0, 0)][:: -1 if matrices_outside else 1]
    program = jax.jit(jax.vmap(jax.vmap(everything, axes[0]), axes[1])).lower(matrices, rights, noises)
    assert not batched_lapack_calls(program)
    place = (1, 2) if matrices_outside else (2, 1)
    expected = in_numpy(matrices[1], rights[2], noises[2])
    for result, wanted in zip(program.compile()(matrices, rights, noises), expected, strict=True):
        np.testing.assert_allclose(result[place], wanted, rtol=1e-9)


@pytest.mark.end_to_end
def test_a_batched_call_is_noticed():
    matrices = problems(4)[0]
    assert batched_lapack_calls(jax.jit(jax.vmap(jnp.linalg.cholesky)).lower(matrices)) == ["lapack_dpotrf_ffi"]
    assert not batched_lapack_calls(jax.jit(jnp.linalg.cholesky).lower(matrices[0]))


@pytest.mark.parametrize("width", [3, 13])
def test_a_gpu_gets_the_whole_batch(width):
    traced = jax.jit(jax.vmap(linear_algebra.perturbed_solve)).trace(*problems(width))
    assert "while" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "while" not in traced.lower(lowering_platforms=("cuda",)).as_text()
