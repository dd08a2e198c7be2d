"""The pieces of the compound Poisson sum against mpmath and SciPy."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

from cdajax.random.jumps import ENVELOPE, MAX_CANDIDATES, excess, poisson_quantile
from cdajax.random.polya_gamma import EXACT_UP_TO


@mpmath.workdps(120)
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 2e-6), (np.float64, 1e-14)])
def test_excess_is_the_theta_function(dtype, rtol):
    x = np.array([1e-14, 1e-6, 0.01, 0.05, 0.1, 0.1999, 0.2, 0.3, 1, 8], dtype)
    expected = [
        float(mpmath.jtheta(4, 0, mpmath.exp(-0.5 / v)) * mpmath.exp(mpmath.pi**2 * v / 2) - 1)
        for v in map(mpmath.mpf, x.tolist())
    ]
    np.testing.assert_allclose(jax.jit(excess)(x), expected, rtol=rtol)


def test_envelope_is_just_above_the_supremum():
    # Outside this range the ratio tends to π²/2 on the left and falls as 1/√x on the right.
    x = np.geomspace(1e-12, 1e3, 300_000)
    ratio = np.asarray(jax.jit(excess)(x)) / x
    assert ratio.min() > 0
    assert ratio.max() == pytest.approx(6.3124, abs=1e-4)
    assert ratio.max() < ENVELOPE


def test_poisson_quantile_inverts_the_upper_tail():
    rng = np.random.default_rng(0)
    level, rate = 10 ** rng.uniform(-10, 0, 5_000), 10 ** rng.uniform(-12, 1.21, 5_000)
    count = np.asarray(jax.jit(poisson_quantile)(level, rate))
    assert (stats.poisson.sf(count - 1, rate) > level).all()
    assert (stats.poisson.sf(count, rate) <= level).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_most_extreme_uniform_gives_no_runaway_count(dtype):
    rate = np.linspace(0, ENVELOPE * EXACT_UP_TO / (2 * np.pi), 2_000, dtype=dtype)
    level = np.full_like(rate, np.finfo(dtype).eps / 2)
    count = np.asarray(jax.jit(poisson_quantile)(level, rate))
    assert count.max() < MAX_CANDIDATES
    assert (stats.poisson.sf(count - 1, rate.astype(float)) > level / 2).all()
