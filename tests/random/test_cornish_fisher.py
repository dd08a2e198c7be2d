"""The stated error of the large-shape route, against the inverted characteristic function."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

from cdajax.random.cornish_fisher import approximate_quantile

NORMAL = np.linspace(-6, 6, 121)
quantile = jax.jit(approximate_quantile)


@mpmath.workdps(50)
def distribution_error(quantiles, h, c):
    """The largest gap between Φ(NORMAL) and the true distribution function at `quantiles`, by Gil-Pelaez's formula."""
    centre, scale = quantiles[60], quantiles[70] - quantiles[60]
    h, half = mpmath.mpf(h), mpmath.mpf(c) / 2

    def log_cosh(w):
        # Up to a constant, on the branch that is continuous for Re w ≥ 0.
        return w + mpmath.log1p(mpmath.exp(-2 * w))

    def characteristic(t):
        t = 1j * mpmath.mpf(t) / scale
        return complex(mpmath.exp(h * (log_cosh(half) - log_cosh(mpmath.sqrt(half**2 - t / 2))) - t * centre))

    step = 0.15
    nodes = step * (np.arange(160) + 0.5)
    waves = np.exp(-1j * np.outer((quantiles - centre) / scale, nodes))
    cdf = 0.5 - (waves * [characteristic(t) for t in nodes]).imag @ (step / np.pi / nodes)
    return np.abs(cdf - stats.norm.cdf(NORMAL)).max()


@pytest.mark.parametrize("h", [16.0, 100.0, 1e4, 1e15])
def test_stated_error(h):
    for c in (0.0, 1e-3, 1.0, 2.0, 3.0, 5.0, 8.0, 12.0, 19.99, 20.0, 40.0, 1e3):
        assert distribution_error(np.asarray(quantile(NORMAL, h, c)), h, c) < (1e-5 if h == 16 else 1e-6), c


def test_stated_error_at_a_huge_tilt():
    assert distribution_error(np.asarray(quantile(NORMAL, 16.0, 1e12)), 16.0, 1e12) < 1e-6


def test_a_moment_matched_gamma_misses_the_stated_error():
    assert distribution_error(stats.gamma.ppf(stats.norm.cdf(NORMAL), 24, scale=1 / 6), 16.0, 0.0) > 1e-3


def test_quantiles_are_positive_and_increasing_as_far_as_the_noise_reaches():
    normal, c = np.linspace(-8.6, 8.6, 500)[:, None], np.linspace(0, 30, 121)
    quantiles = np.asarray(quantile(normal, 16.0, c))
    assert quantiles.min() > 0
    assert np.diff(quantiles, axis=0).min() > 0
