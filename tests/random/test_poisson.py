import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from cdajax.random.poisson import RATES, poisson_at_least


@pytest.mark.parametrize("least", [0.0, 100.0, 5000.0, RATES[-1]])
def test_counts_are_poisson_at_the_rate_returned(least):
    keys = jax.random.split(jax.random.key(0), 100_000)
    rates, counts = jax.jit(jax.vmap(poisson_at_least, (0, None)))(keys, jnp.asarray(least))
    rate = float(rates[0])
    assert least <= rate <= max(1.2 * least, 8)
    edges = np.unique(stats.poisson.ppf(np.r_[1e-3, np.linspace(0.02, 0.98, 30), 0.999], rate))
    expected = len(keys) * np.diff(stats.poisson.cdf(edges, rate), prepend=0, append=1)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, counts)), expected).pvalue > 1e-5
