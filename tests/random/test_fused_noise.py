import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from cdajax.random.noise import draw_noise, split_mix
from cdajax.random.streams import branch, fast_key
from cdajax.runtime.arithmetic import inverse_root, log, sine
from tests.checks import Z_LIMIT


def test_the_inverse_root_is_right_and_is_not_rewritten():
    x = np.geomspace(1e-300, 1e300, 101)
    compiled = jax.jit(inverse_root).lower(x).compile()
    np.testing.assert_allclose(compiled(x), x**-0.5, rtol=1e-15)
    assert " rsqrt(" not in compiled.as_text()


def test_log_and_sine_are_exact_to_rounding():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 5000), 1 - np.geomspace(2e-16, 0.6, 5000)])
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)
    angles = np.linspace(-np.pi / 2, np.pi / 2, 5001)
    np.testing.assert_allclose(jax.jit(sine)(angles), np.sin(angles), rtol=1e-15)


def test_split_mix_is_the_sequential_generator():
    state, expected = 1234567, []
    for _ in range(5):
        state = x = (state + 0x9E3779B97F4A7C15) % 2**64
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            x = (x ^ (x >> shift)) * factor % 2**64
        expected.append(x)
    assert split_mix(jnp.uint64(1234567), 2, 3).tolist() == expected[2:]


@pytest.mark.parametrize("dtype", [jnp.float64, jnp.float32])
def test_noise_has_its_distributions_and_is_independent_across_parts_and_sweeps(dtype):
    n, keys = 50_000, [fast_key(jax.random.key(seed)) for seed in range(3)]
    draw = jax.jit(lambda key, number: draw_noise(branch(key, number), [n, n], {"a": n, "b": n}, dtype))
    by_key = np.array([jax.tree.leaves([draw(key, 0), draw(key, 1)]) for key in keys], float)
    parts = np.hstack(by_key)
    laws = [stats.norm, stats.halfnorm, stats.uniform, stats.uniform] * 8
    uniforms = np.array([law.cdf(part) for law, part in zip(laws, parts, strict=True)])
    assert min(stats.kstest(row, "uniform", method="asymp").pvalue for row in uniforms) > 1e-4
    assert len(np.unique(by_key[0, 2::4])) > 0.95 * 8 * n, "no stretch of the stream may be used twice"
    # Among 992 pairs, one key's draws would exceed this by chance in one stream of 150. Three keys rule that out.
    limit = Z_LIMIT / n**0.5
    for feature in (uniforms, np.abs(uniforms - 0.5)):
        assert np.abs(np.corrcoef(feature)[np.triu_indices(32, 1)]).max() < limit
