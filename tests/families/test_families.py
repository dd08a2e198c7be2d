import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, strategies as st

from cdajax.families import FAMILIES, negative_binomial
from cdajax.models.differences import remainder_changes
from cdajax.models.rows import Rows
from tests.datasets import as_design

each_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: f"{family.name}-{family.link}")


def exact_loss(family, eta, y, size, log_dispersion=None):
    eta = mp.mpf(eta)
    if family.name == "poisson":
        return size * mp.exp(eta) - y * eta
    if family.name == "negative_binomial":
        return (y + size * mp.exp(log_dispersion)) * mp.log1p(mp.exp(eta - log_dispersion)) - y * eta
    if family.link == "cloglog":
        return (size - y) * mp.exp(eta) - y * mp.log(-mp.expm1(-mp.exp(eta)))
    cdf = mp.ncdf if family.link == "probit" else lambda x: 1 / (1 + mp.exp(-x))
    return -y * mp.log(cdf(eta)) - (size - y) * mp.log(cdf(-eta))


@each_family
@pytest.mark.parametrize("y, size", [(0, 1e9), (3, 3), (2, 7)])
def test_loss_and_derivatives_match_arbitrary_precision_far_into_the_tails(family, y, size):
    etas = np.array([-200, -40, -26, -24, -9, -3.9, -1, 0, 0.3, 2.5] + [9, 24, 26, 40] * (family.link != "cloglog"))
    extra = [0.7] if family.dispersion else []
    arguments = [jnp.asarray(value, float) for value in (etas, y + 0 * etas, size + 0 * etas, *extra)]
    ours = [family.loss(*arguments), *family.derivatives(*arguments)[:3]]
    with mp.workdps(150):
        exact = [[float(v) for v in mp.diffs(lambda x: exact_loss(family, x, y, size, *extra), e, 3)] for e in etas]
    for order, (values, truth) in enumerate(zip(ours, np.transpose(exact), strict=True)):
        np.testing.assert_allclose(
            values, truth, rtol=1e-9 if order < 3 else 1e-4, atol=[1e-100, 1e-15 * y, 1e-100, 1e-12][order]
        )


@each_family
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_automatic_derivatives_agree_and_empty_rows_add_nothing(family, dtype):
    eta = jnp.array([-30, -11, -4, 0, 1, 3], dtype)
    extra = [dtype(0.7)] if family.dispersion else []
    slope = jax.jit(jax.vmap(jax.grad(lambda eta: family.loss(eta, dtype(2), dtype(7), *extra))))(eta)
    closed = family.derivatives(eta, 2 + 0 * eta, 7 + 0 * eta, *extra)
    assert closed.slope.dtype == dtype
    np.testing.assert_allclose(slope, closed.slope, rtol=2e-4 if dtype == jnp.float32 else 1e-10)

    wild = jnp.array([-1e6, -800, 0, 800, 1e6, 5], dtype)
    empty = (wild, 0 * wild, 0 * wild, *extra)
    np.testing.assert_array_equal([family.loss(*empty), *family.derivatives(*empty)], 0)


def worst_share_of_bound(family, seed, degree=2):
    """The largest |remainder|/bound over random rows and moves, less what rounding can explain."""
    rng, count = np.random.default_rng(seed), 20_000
    eta = rng.normal(-2, 4, count).clip(max=6)
    size = np.floor(10 ** rng.uniform(0, 4, count))
    y = np.floor(size * rng.choice([0, 0, 0.3, 1], count))
    reach, share = 10 ** rng.uniform(-1.5, 1.3, count), rng.choice([0.2, 0.6, 1.0])
    move = share * reach * rng.choice([-1, 1, 0.5], count)
    center, new, extra = [0.0], [1.0], []
    if family.dispersion:
        extra = [rng.normal(0, 3), 10 ** rng.uniform(-1.5, 0.7)]
        center, new = center + extra[:1], new + [extra[0] + share * extra[1] * rng.choice([-1, 1])]
    rows, center = Rows(as_design(move[:, None]), y, size, eta), np.array(center)
    remainder, _ = _remainders(family, rows, center, 0 * center, np.array(new) - center, degree)
    bound_of = family.remainder_bound if degree == 2 else family.cubic_bound
    bound = _bounds(bound_of, eta, y, size, reach, *extra) * share ** (degree + 1)
    rounding = 1e-13 * (np.abs(_loss(family, eta, y, size, *extra[:1])) + y * (1 + np.abs(eta)))
    return float(np.max((np.abs(remainder) - rounding) / (bound + 1e-300)))


_remainders = jax.jit(remainder_changes, static_argnums=(0, 5))
_bounds = jax.jit(lambda bound, *arguments: bound(*arguments), static_argnums=0)
_loss = jax.jit(lambda family, *arguments: family.loss(*arguments), static_argnums=0)


@each_family
@given(seed=st.integers(0, 2**32))
def test_the_remainder_bound_holds(family, seed):
    assert worst_share_of_bound(family, seed) <= 1 + 1e-9


@each_family
def test_a_bound_half_as_large_would_fail(family):
    assert max(worst_share_of_bound(family, seed) for seed in range(10)) > 0.5


@pytest.mark.parametrize("family", [f for f in FAMILIES if f.cubic_bound], ids=lambda family: family.link)
def test_the_cubic_bound_holds_and_is_nearly_reached(family):
    assert 0.9 < max(worst_share_of_bound(family, seed, degree=3) for seed in range(25)) <= 1 + 1e-9


@each_family
def test_an_outlier_is_bounded_although_its_curvature_underflows(family):
    eta, y, size, reach = (jnp.array([value]) for value in (-2000.0, 0.0, 1.0, 2100.0))
    extra = [0.0, 0.0] if family.dispersion else []
    assert family.remainder_bound(eta, y, size, reach, *extra) >= family.loss(eta + reach, y, size, *extra[:1]) * 0.999


@pytest.mark.parametrize("log_dispersion", [-20, -1, 3.9, 4.0, 12, 40])
def test_the_count_loss_is_accurate_up_to_the_poisson_limit(log_dispersion):
    counts = [1, 2, 30, 100_000]
    with mp.workdps(60):
        phi = mp.exp(log_dispersion)
        exact = [float(mp.loggamma(phi) + k * mp.log(phi) - mp.loggamma(k + phi)) for k in counts]
    ours = negative_binomial.count_loss(jnp.array(counts, float), jnp.array(log_dispersion, float))
    np.testing.assert_allclose(ours, exact, rtol=1e-11, atol=1e-10)


@pytest.mark.parametrize(
    "dtype, log_dispersion", [("float32", 40), ("float32", 95), ("float64", 300), ("float64", 900)]
)
def test_a_huge_dispersion_gives_poisson_rows(dtype, log_dispersion):
    family, (eta, y) = negative_binomial.FAMILY, np.array([[-15, 0, 12], [0, 2, 160_000]], dtype)
    row = eta, y, np.ones(3, dtype), np.array(log_dispersion, dtype)
    np.testing.assert_allclose(family.loss(*row), np.exp(eta) - y * eta, rtol=1e-5)
    np.testing.assert_allclose(family.derivatives(*row).curvature, np.exp(eta), rtol=1e-4)
