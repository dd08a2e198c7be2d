from functools import partial

import jax
import numpy as np
import pytest
from scipy import special, stats

import cdajax
from cdajax.paper.augmentations import AUGMENTATIONS, Logistic, PoissonLimit, Probit
from cdajax.paper.rules import Calibration, Point, closed_form, optimized
from cdajax.paper.warmup import OPTIMIZED_RULES

ETA = np.array([-6.0, -3.7, -1.0, 0.0, 0.5, 3.0, 5.0])
ZEROS = Point(ETA, np.zeros(7), np.ones(7))
solve = jax.jit(closed_form, static_argnums=0)


def mean_latent(tilt):
    return np.tanh(tilt / 2) / (2 * tilt)


def test_the_probit_rule_is_the_printed_one():
    r, b = solve(Probit(), ZEROS)
    np.testing.assert_allclose(r, special.ndtr(ETA) * special.ndtr(-ETA) / stats.norm.pdf(ETA) ** 2, rtol=1e-8)
    np.testing.assert_allclose(b, ETA * (np.sqrt(r) - 1), rtol=1e-10)


def test_the_logistic_rule_solves_both_equations():
    r, b = solve(Logistic(), ZEROS)
    tilt = ETA + b + 1e-300
    np.testing.assert_allclose(r * mean_latent(tilt), special.expit(ETA) * special.expit(-ETA), rtol=1e-8)
    np.testing.assert_allclose(r * np.logaddexp(0, tilt), np.logaddexp(0, ETA), rtol=1e-10)


def test_the_poisson_rule_solves_both_equations():
    r, b = solve(PoissonLimit(), ZEROS)
    tilt = ETA + b - np.log(1e9)
    np.testing.assert_allclose(r * 1e9 * mean_latent(tilt), np.exp(ETA), rtol=1e-8)
    np.testing.assert_allclose(r * 1e9 * np.logaddexp(0, tilt), np.exp(ETA), rtol=1e-10)


def test_one_pass_takes_r_from_the_previous_shift():
    r, b = solve(Logistic(), ZEROS, Calibration(np.ones(7), np.full(7, 0.2)))
    np.testing.assert_allclose(r, special.expit(ETA) * special.expit(-ETA) / mean_latent(ETA + 0.2))
    np.testing.assert_allclose(b, np.log((1 + np.exp(ETA)) ** (1 / r) - 1) - ETA)


@pytest.mark.parametrize(("is_flat", "least"), [(True, [0, 1, 5]), (False, [0, 0, 4])])
def test_the_floor_keeps_enough_trials_and_still_matches_the_value(is_flat, least):
    r, b = solve(Logistic(), Point(np.full(3, -30.0), np.array([0.0, 1, 5]), np.full(3, 100.0), is_flat))
    assert (100 * r > np.array(least)).all()
    np.testing.assert_allclose(100 * r, least, rtol=2e-3, atol=1e-9)
    np.testing.assert_allclose(r * np.logaddexp(0, b - 30), np.exp(-30))


@pytest.mark.parametrize("augmentation", AUGMENTATIONS)
def test_the_optimised_rule_recovers_the_closed_form(augmentation):
    point = ZEROS._replace(y=np.array([3.0, 0, 0, 0, 0, 0, 0]), size=np.full(7, 3.0))
    found, expected = jax.jit(partial(optimized, augmentation))(point), solve(augmentation, point)
    np.testing.assert_allclose(found.r, expected.r, rtol=1e-6)
    np.testing.assert_allclose(found.b, expected.b, rtol=1e-6, atol=1e-6)


def test_observed_information_is_the_second_derivative():
    y = np.array([1.0, 0, 1, 0, 1, 0, 1])
    r, _ = jax.jit(partial(OPTIMIZED_RULES["observed"], Probit()))(ZEROS._replace(y=y))
    low, middle, high = (special.log_ndtr((2 * y - 1) * (ETA + step)) for step in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(1 / r, (2 * middle - low - high) / 1e-6, rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.long)])
@pytest.mark.parametrize("augmentation", AUGMENTATIONS)
def test_extreme_and_empty_rows_stay_finite(augmentation, dtype):
    eta = np.repeat([-900, -60, -20, 0, 20, 60], 3).astype(dtype)
    y, size = np.tile([0, 0, 1], 6).astype(dtype), np.tile([0, 1, 1], 6).astype(dtype)

    def losses(point):
        calibrations = closed_form(augmentation, point), OPTIMIZED_RULES["observed"](augmentation, point)
        return [(*each, augmentation.loss(eta, y, size, *each)) for each in calibrations]

    with jax.enable_x64(dtype == np.float64):
        for r, b, loss in jax.jit(losses)(Point(eta, y, size)):
            assert (r > 0).all() and np.isfinite([r, b, loss]).all() and r.dtype == dtype


@pytest.mark.parametrize("rule", [cdajax.paper.fisher_rule, cdajax.paper.optimized_rule])
def test_the_rules_are_functions_of_the_position_under_jit_and_vmap(rule):
    X, offset = np.column_stack([np.ones(7), 100 + ETA]), np.linspace(0, 1, 7)
    model = cdajax.from_arrays(X, ETA > 0, link="probit", offset=offset)
    betas = np.array([[-20.0, 0.2], [9.0, -0.1]])
    r, _ = jax.jit(jax.vmap(rule, (None, 0)))(model, {"beta": betas})
    eta = betas @ X.T + offset
    np.testing.assert_allclose(r, special.ndtr(eta) * special.ndtr(-eta) / stats.norm.pdf(eta) ** 2, rtol=1e-6)
