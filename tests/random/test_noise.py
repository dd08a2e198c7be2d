"""The noise that the samplers are built on."""

import jax
import numpy as np
import pytest
from scipy import stats

from cdajax.random.noise import box_muller, open_uniform, word_pairs
from cdajax.random.streams import as_key, fast_key, substream


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_box_muller_is_accurate_to_rounding(dtype):
    radial, angular = np.random.default_rng(0).uniform(1e-6, 1, (2, 1_000)).astype(dtype)
    expected = np.sqrt(-2 * np.log(radial.astype(float))) * np.sin(np.pi * (angular.astype(float) - 0.5))
    np.testing.assert_allclose(jax.jit(box_muller)(radial, angular), expected, rtol=5 * np.finfo(dtype).eps)


def test_neighbouring_substreams_are_uncorrelated_and_on_the_open_grid():
    draw = jax.vmap(lambda i: open_uniform(substream(fast_key(jax.random.key(0)), i), (100_000,), np.float32))
    uniform = np.asarray(jax.jit(draw)(np.arange(6)), float)
    assert np.abs(np.corrcoef(uniform) - np.eye(6)).max() < 5 / np.sqrt(100_000)
    assert (uniform * 2**24 % 2 == 1).all()


def test_float64_streams_of_neighbouring_keys_are_uniform_and_unrelated():
    def draw(index):
        key = substream(as_key(np.zeros(2, np.uint32)), index)
        return jax.numpy.stack([word * 2.0**-32 for word in word_pairs(key, 100_000, np.float64)])

    uniform = np.asarray(jax.jit(jax.vmap(draw))(np.array([0, 1, 2, 3, 65536, 65537]))).reshape(12, -1)
    assert min(stats.kstest(row, "uniform").pvalue for row in uniform) > 1e-4
    assert np.abs(np.corrcoef(uniform) - np.eye(12)).max() < 5 / np.sqrt(100_000)
    assert len(np.unique(uniform)) > 0.999 * uniform.size
