import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cdajax
from cdajax.adaptation.survey import survey_rows
from cdajax.calibration.compression import select_rows
from cdajax.calibration.latents import INVERSE_GAUSSIAN, POLYA_GAMMA
from cdajax.calibration.matched import calibrate_once
from cdajax.families import logit, poisson, probit
from tests.checks import Z_LIMIT
from tests.datasets import three_events


@pytest.mark.parametrize("family", [logit.FAMILY, probit.FAMILY, poisson.FAMILY], ids=["logit", "probit", "poisson"])
@pytest.mark.parametrize("latent", [INVERSE_GAUSSIAN, POLYA_GAMMA], ids=["inverse_gaussian", "polya_gamma"])
def test_a_surrogate_row_has_the_true_rows_derivatives(family, latent):
    eta = jnp.array([-12.0, -3.0, -0.5, 0.0, 2.0])
    true = family.derivatives(eta, 0 * eta, 1000 + 0 * eta)

    def derivatives(shape, tilt, gain):
        second = jax.grad(jax.grad(lambda change: shape * latent.excess(tilt, gain * change)))
        return jax.value_and_grad(second)(0.0)

    curvature, third = jax.jit(jax.vmap(derivatives))(*latent.match(true))
    np.testing.assert_allclose(curvature, true.curvature, rtol=1e-9)
    if latent is INVERSE_GAUSSIAN:
        np.testing.assert_allclose(third, true.third, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("latent", [INVERSE_GAUSSIAN, POLYA_GAMMA], ids=["inverse_gaussian", "polya_gamma"])
def test_the_latents_integrate_to_the_surrogate(latent):
    """E exp(−z(ψ² − ψ₀²)/2) under z given ψ₀ is exp(−h(C(ψ) − C(ψ₀)))."""
    shape, tilt, change = 0.7, jnp.array(-1.5), -2.0
    z = latent.draw(jax.random.key(0), jnp.full(200_000, shape), jnp.full(200_000, tilt))
    values = np.exp(-z * ((tilt + change) ** 2 - tilt**2) / 2)
    expected = np.exp(-shape * (latent.excess(tilt, change) + latent.mean(tilt) * tilt * change))
    assert abs(values.mean() - expected) < Z_LIMIT * values.std() / len(z) ** 0.5


def test_compression_restores_the_gradient_and_the_hessian():
    model = cdajax.from_arrays(*three_events())
    calibration = cdajax.calibrate(model, {"beta": jnp.array([-6.5, 0.4])}, size=16)
    assert calibration.design.shape == (16, 2)

    def true_loss(whitened):
        return model.loss(calibration.center + calibration.scale @ whitened)

    for derivative, tolerance in [(jax.grad, 1e-9), (jax.hessian, 2e-3)]:
        ours, true = (jax.jit(derivative(loss))(jnp.zeros(2)) for loss in (calibration.surrogate_loss, true_loss))
        np.testing.assert_allclose(ours, true, atol=tolerance)


def test_calibrate_is_a_pure_function_under_jit_and_vmap():
    model = cdajax.from_arrays(*three_events())
    positions = {"beta": jnp.array([[-7.0, 0.8], [-6.0, 0.1]])}
    together = jax.jit(jax.vmap(cdajax.calibrate, (None, 0)))(model, positions)
    alone = cdajax.calibrate(model, {"beta": positions["beta"][1]})
    jax.tree.map(lambda both, one: np.testing.assert_allclose(both[1], one, rtol=1e-7, atol=1e-10), together, alone)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_the_host_calibrates_as_the_program_does(family):
    """The rows fill several of the host's blocks, and a factor is stored as an index."""
    rng, n = np.random.default_rng(0), 40_000
    table = {"x": rng.normal(size=n), "g": rng.integers(0, 20, n), "z": rng.random(n), "y": rng.poisson(0.02, n)}
    model = cdajax.from_formula("y ~ x + C(g) + z", table, family=family, prior=cdajax.StudentT(7, 0, 2))
    survey = survey_rows(model, *model.approximation[:2])
    ours = calibrate_once(model, survey.center, survey.whole, survey.leverages, "inverse_gaussian", 128)
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(ours))
    traced = cdajax.calibrate(model, model.initial_position(), size=128)
    jax.tree.map(lambda one, other: np.testing.assert_allclose(one, other, rtol=1e-5, atol=1e-6), ours, traced)


def test_selection_keeps_dominant_rows_once_and_the_total():
    scores = jnp.asarray(np.r_[np.random.default_rng(0).random(1000), 1e3, 1e6, 0])
    index, weights = select_rows(scores, 32)
    assert len(set(index.tolist())) == 32 and 1002 not in index
    np.testing.assert_array_equal(weights[-2:], 1)
    assert weights[:-2] @ scores[index[:-2]] == pytest.approx(scores[:1000].sum())


@pytest.mark.parametrize("count", [100, 128, 5000])
def test_selection_is_systematic_across_pages(count):
    scores = np.random.default_rng(0).random(count)
    expected = np.searchsorted(np.cumsum(scores) * 32 / scores.sum(), np.arange(32) + 0.5)
    for given in (scores, jnp.asarray(scores)):
        np.testing.assert_array_equal(select_rows(given, 32)[0], expected)
