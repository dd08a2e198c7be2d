"""The positive normal against its distribution function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from cdajax.paper import truncated_normal
from cdajax.paper.truncated_normal import positive_normal

DTYPES = [np.float32, np.float64]
KEY = jax.random.key(0)
MEANS = [40, 6, 1, 0, -1, -3.5, -5, -5.01, -8, -40, -1e3, -1e8, -1e25]


def p_value(draws, mean):
    x = np.asarray(draws, float)
    if mean > 0:
        survival = special.ndtr(mean - x) / special.ndtr(mean)
    else:
        survival = np.exp(x * (mean - x / 2)) * special.erfcx((x - mean) / 2**0.5) / special.erfcx(-mean / 2**0.5)
    return stats.kstest(survival, "uniform").pvalue


@pytest.mark.parametrize("dtype", DTYPES)
def test_distribution(dtype):
    draws = np.asarray(positive_normal(KEY, np.tile(np.array(MEANS, dtype), (100_000, 1))))
    assert draws.dtype == dtype
    assert draws.min() > 0 and np.isfinite(draws).all()
    for column, mean in zip(draws.T, MEANS, strict=True):
        assert p_value(column, mean) > 1e-4, mean


def test_keeping_every_tail_proposal_fails(monkeypatch):
    monkeypatch.setattr(truncated_normal, "MAX_ROUNDS", 1)
    draws = jax.jit(lambda mean: positive_normal.__wrapped__(KEY, mean))(np.full(100_000, -5.01))
    assert p_value(draws, -5.01) < 1e-4


def test_invalid_means_stay_in_their_element_and_vmap_changes_nothing():
    keys = jax.random.split(KEY, 2)
    mean = jnp.array([[np.nan, np.inf, -np.inf, -40, 1e300, -1e300], [0, 1, 2, 3, 4, 5]])
    alone = np.stack([positive_normal(key, row) for key, row in zip(keys, mean, strict=True)])
    np.testing.assert_array_equal(np.isnan(alone), ~np.isfinite(mean))
    np.testing.assert_allclose(jax.vmap(positive_normal)(keys, mean), alone, rtol=1e-12)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators(platform):
    exported = jax.export.export(positive_normal, platforms=[platform])(KEY, np.zeros(10, np.float32))
    assert exported.out_avals[0].dtype == np.float32
    assert "callback" not in exported.mlir_module()
