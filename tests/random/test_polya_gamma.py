"""The sampler against the closed form of its Laplace transform, and its behaviour as a JAX function."""

import importlib
import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import cdajax.random
from cdajax.errors import InputError
from cdajax.random import jumps, polya_gamma

module = importlib.import_module("cdajax.random.polya_gamma")
# Unwrapped, so that a planted bug is traced afresh and never enters the cache of the real function.
module_draw = module._draw.__wrapped__

DTYPES = [np.float32, np.float64]
SHAPES = [1e-12, 1e-8, 1e-4, 0.01, 0.3, 1, 2.7, 8, 16, 16.5, 200, 1e5, 1e10, 1e15]
TILTS = [0, -1.5, 6, 19, -45, 1e4, 1e12]
KEY = jax.random.key(0)


def laplace(h, c, t, centre):
    """E exp(-t(z - centre))."""
    h, c, t = mpmath.mpf(h), mpmath.mpf(c), mpmath.mpf(t)
    ratio = mpmath.cosh(c / 2) / mpmath.cosh(mpmath.sqrt(c**2 / 4 + t / 2)).real
    return mpmath.exp(h * mpmath.log(ratio) + t * centre)


@mpmath.workdps(150)
def laplace_error(draws, h, c):
    """The worst error of the empirical transform, in units of a tolerance of about five standard errors."""
    eps, z = float(np.finfo(draws.dtype).eps), np.asarray(draws, float)
    mean = h * np.tanh(c / 2) / (2 * c) if c else h / 4
    errors = []
    # With small h the draws are near h², with rare ones near 1. Bernstein's term covers events too rare to be seen.
    for t in (1, 5, 1 / h, 1 / mean, 1 / h**2, 10 / h**2):
        expected = laplace(h, c, t, 0)
        variance = float(laplace(h, c, 2 * t, 0) - expected**2)
        tolerance = 5 * np.sqrt(variance / z.size) + 9 / z.size
        errors.append(abs(np.exp(-t * z).mean() - float(expected)) / tolerance)
    # A concentrated law is tested at its own centre and scale, unless the type is too coarse to resolve it.
    if h * np.hypot(np.pi, c) > 25:
        sd = float(mpmath.sqrt(mpmath.diff(lambda t: laplace(h, c, t, mean), 0, 2, h=1e-12 / mean)))
        scale = max(sd, 20 * eps * mean)
        for t in (-0.5 / scale, 0.3 / scale, 1 / scale):
            expected = laplace(h, c, t, mean)
            variance = float(laplace(h, c, 2 * t, mean) - expected**2)
            tolerance = 5 * np.sqrt(variance / z.size) + 3 * eps * mean * abs(t) * float(expected)
            errors.append(abs(np.exp(-t * (z - mean)).mean() - float(expected)) / tolerance)
    return np.max(errors)


def check_range(dtype, size):
    for seed, (h, c) in enumerate(itertools.product(SHAPES, TILTS)):
        h, c = float(dtype(h)), float(dtype(c))
        draws = polya_gamma(jax.random.key(seed), h, c, (size,), dtype)
        assert draws.dtype == dtype
        assert laplace_error(draws, h, c) < 1, (h, c)
        assert np.min(np.asarray(draws)) > 0, (h, c)


@pytest.mark.parametrize("dtype", DTYPES)
def test_laplace_transform_over_the_whole_range(dtype):
    check_range(dtype, 100_000)


@pytest.mark.long
@pytest.mark.parametrize("dtype", DTYPES)
def test_laplace_transform_at_two_million_draws(dtype):
    check_range(dtype, 2_000_000)


def test_neighbours_and_blocks_keep_their_own_laws_and_are_independent():
    h, c = np.array([16, 1e-3, 0.3, 40, 2.7]), np.array([0, 1, 3, 2, 0.5])
    draws = np.asarray(polya_gamma(KEY, h, c, (50_001, 5)))
    for column in range(5):
        assert laplace_error(draws[:, column], h[column], c[column]) < 1
    ranks = draws.argsort(0).argsort(0)
    correlation = np.corrcoef(np.hstack([ranks[1:], ranks[:-1]]).T) - np.eye(10)
    assert np.abs(correlation).max() < 5 / np.sqrt(len(draws))
    assert np.unique(draws).size == draws.size


@pytest.mark.parametrize(
    ("owner", "name", "bug", "h"),
    [
        (module, "jump_sum", lambda key, uniform, shape, root: 0, 0.01),
        (jumps, "ENVELOPE", 4.0, 2.7),
        (module, "approximate_quantile", lambda normal, h, c: h / 4 + jnp.sqrt(h / 24) * normal, 16.5),
    ],
    ids=["no jumps", "low envelope", "normal approximation"],
)
def test_a_planted_bug_fails_the_laplace_test(monkeypatch, owner, name, bug, h):
    monkeypatch.setattr(owner, name, bug)
    monkeypatch.setattr(
        module, "_draw", jax.jit(lambda *args, shape: module_draw(*args, shape), static_argnames="shape")
    )
    assert laplace_error(polya_gamma(KEY, h, 0.0, (100_000,)), h, 0.0) > 1


@pytest.mark.parametrize("dtype", DTYPES)
def test_invalid_input_and_extremes_stay_in_their_element(dtype):
    huge = float(np.finfo(dtype).max)
    bad = [(h, 1) for h in (-1e-12, -50, np.nan, np.inf, -np.inf)]
    bad += itertools.product((0, 1, 50), (np.nan, np.inf, -np.inf))
    good = [(0, 0), (0, 1e30), (1e15, huge), (1e15, -1e30), (8, 1e30), (1e-12, huge), (1e-30, 0), (1, 1), (50, 1e-30)]
    h, c = np.array(bad + good).T
    draws = np.asarray(polya_gamma(KEY, h, c, dtype=dtype))
    assert np.isnan(draws[: len(bad)]).all()
    draws = draws[len(bad) :]
    assert np.isfinite(draws).all() and (draws >= 0).all()
    np.testing.assert_allclose(draws[:5], [0, 0, 5e14 / huge, 5e-16, 4e-30], rtol=1e-5)


def test_broadcasting_and_types():
    h, c = np.arange(3)[:, None], [0.0, 1.0]
    assert polya_gamma(KEY, h, c).shape == (3, 2)
    assert polya_gamma(KEY, h, c).dtype == np.float64
    assert polya_gamma(KEY, 1, 0, shape=(0, 2)).shape == (0, 2)
    assert jax.eval_shape(lambda: polya_gamma(KEY, 1, 0)).shape == ()
    assert jax.eval_shape(lambda: polya_gamma(KEY, 1, 0, shape=())).shape == ()
    assert jax.eval_shape(lambda: polya_gamma(KEY, 1, 0, shape=5)).shape == (5,)
    assert jax.eval_shape(lambda: polya_gamma(KEY, h, c, shape=[4, 3, 2])).shape == (4, 3, 2)
    assert jax.eval_shape(lambda: polya_gamma(KEY, h, c, dtype=jnp.bfloat16)).dtype == jnp.bfloat16
    np.testing.assert_array_equal(polya_gamma(jax.random.PRNGKey(0), h, c), polya_gamma(KEY, h, c))
    assert cdajax.random.__all__ == ["polya_gamma"]


def test_without_64_bit_types():
    with jax.enable_x64(False):
        draws = polya_gamma(KEY, np.array([1.0, 100.0]), 2.0, (8_000, 2))
    assert draws.dtype == np.float32
    assert max(laplace_error(draws[:, 0], 1.0, 2.0), laplace_error(draws[:, 1], 100.0, 2.0)) < 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"h": np.ones(2), "c": np.ones(3)}, "broadcast"),
        ({"h": np.ones(2), "c": 0, "shape": (3,)}, "broadcast"),
        ({"h": np.ones((2, 2)), "c": 0, "shape": (2,)}, "broadcast"),
        ({"h": 1, "c": 0, "dtype": int}, "float32 or float64"),
        ({"h": 1, "c": 1j}, "complex"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        polya_gamma(KEY, **arguments)


def test_vmap_and_scan_give_each_key_the_draws_it_gives_alone():
    keys = jax.random.split(KEY, 4)
    h = jnp.array([1e-6, 1.0, 16.0, 1e3])[:, None] * jnp.linspace(0.01, 1, 100)
    alone = np.stack([polya_gamma(key, row, 1.0) for key, row in zip(keys, h, strict=True)])
    np.testing.assert_allclose(jax.vmap(polya_gamma, (0, 0, None))(keys, h, 1.0), alone, rtol=1e-12)
    np.testing.assert_allclose(jax.lax.map(lambda pair: polya_gamma(*pair, 1.0), (keys, h)), alone, rtol=1e-12)


def test_small_shapes_never_run_the_large_route_under_vmap(monkeypatch):
    calls = []

    def spy(normal, h, c):
        jax.debug.callback(calls.append, h)
        return h

    monkeypatch.setattr(module, "approximate_quantile", spy)
    draw = jax.jit(jax.vmap(lambda key, h: module_draw(key, h, h, (3,))))
    keys = jax.random.split(KEY, 2)
    draw(keys, jnp.array([0.1, 16.0])).block_until_ready()
    jax.effects_barrier()
    assert not calls
    draw(keys, jnp.array([0.1, 17.0])).block_until_ready()
    jax.effects_barrier()
    assert calls


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators(platform, dtype):
    draw = jax.jit(jax.vmap(lambda key, h: polya_gamma(key, h, 1.0, dtype=dtype)))
    h = jax.ShapeDtypeStruct((2, 20_000), dtype)
    exported = jax.export.export(draw, platforms=[platform])(jax.random.split(KEY), h)
    assert exported.out_avals[0].dtype == dtype
    assert "callback" not in exported.mlir_module()
