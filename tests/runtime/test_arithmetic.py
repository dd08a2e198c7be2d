import jax
import numpy as np

from cdajax.runtime.arithmetic import log1p


def test_log1p_and_its_slope_are_exact_to_rounding():
    x = np.concatenate([np.linspace(0, 1, 1001), np.geomspace(1e-300, 1, 1000)])
    with jax.enable_x64(True):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log1p)))(x)
    np.testing.assert_allclose(values, np.log1p(x), rtol=5e-16)
    np.testing.assert_allclose(slopes, 1 / (1 + x), rtol=5e-16)
