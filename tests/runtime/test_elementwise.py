import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cdajax.runtime.elementwise import LENGTH, elementwise


@pytest.mark.parametrize("dtype", [float, np.int8])
def test_one_program_serves_every_shape_in_float64(dtype):
    traced = []

    @elementwise
    def powers(base, x, y, *, exponents):
        traced.append(x.shape)
        return {"powers": base + x ** exponents[:, None], "sum": x + jnp.exp(y)}

    with jax.enable_x64(False):
        for shape in [(), (0,), (5,), (LENGTH,), (3, LENGTH - 1)]:
            x = (100 * np.random.default_rng(0).random(shape) + np.zeros(shape)).astype(dtype)
            found = powers(7, x, 0.1, exponents=np.array([1.0, 2.0]))
            assert isinstance(found["sum"], np.ndarray) and found["powers"].shape == (2, *shape)
            np.testing.assert_allclose(found["sum"], x + np.exp(0.1), rtol=1e-14)
            np.testing.assert_allclose(found["powers"][1], 7 + x.astype(float) ** 2, rtol=1e-14)
    assert traced == [(LENGTH,)]
