"""The transform against SciPy's distribution function and against high-precision arithmetic."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

from cdajax.random.inverse_gaussian import tilted_inverse_gaussian

transform = jax.jit(tilted_inverse_gaussian)
DTYPES = [np.float32, np.float64]


def p_value(h, root, dtype, planted=False):
    rng = np.random.default_rng(0)
    normal, uniform = rng.standard_normal(20_000, dtype), rng.random(20_000, dtype)
    draws = transform(normal, np.full_like(uniform, 0) if planted else uniform, dtype(h), dtype(root))
    assert draws.dtype == dtype
    return stats.kstest(np.asarray(draws, float), stats.invgauss(2 / (h * root), scale=h**2 / 4).cdf).pvalue


@pytest.mark.parametrize("dtype", DTYPES)
def test_distribution(dtype):
    for h, root in itertools.product([1e-12, 1e-3, 0.3, 5, 1e4], [np.pi, 50]):
        assert p_value(h, root, dtype) > 1e-4, (h, root)


def test_always_taking_the_smaller_solution_fails():
    assert p_value(0.3, np.pi, np.float64, planted=True) < 1e-4


@mpmath.workdps(100)
@pytest.mark.parametrize("dtype", DTYPES)
def test_both_solutions_keep_their_relative_accuracy(dtype):
    eps = np.finfo(dtype).eps
    for case in itertools.product([0, 1e-6, 0.7, -5], [0, 1 - eps], [1e-12, 1e-4, 1, 1e15], [np.pi, 1e6]):
        case = [dtype(value) for value in case]
        normal, uniform, h, root = (mpmath.mpf(float(value)) for value in case)
        mean, shape, y = h / (2 * root), h**2 / 4, normal**2
        x = mean + mean / (2 * shape) * (mean * y - mpmath.sqrt(4 * mean * shape * y + (mean * y) ** 2))
        expected = x if uniform <= mean / (mean + x) else mean**2 / x
        np.testing.assert_allclose(transform(*case), float(expected), rtol=8 * eps)


def test_shape_zero_gives_zero():
    np.testing.assert_array_equal(transform(np.array([0.0, 1.0, -3.0]), np.array([0.0, 0.5, 0.99]), 0.0, np.pi), 0)
