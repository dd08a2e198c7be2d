"""Calibrated data augmentation with Metropolis-Hastings: a Gibbs sweep on the surrogate is the proposal."""

from collections.abc import Callable

import jax
from blackjax.base import SamplingAlgorithm
from jax import Array
from jax.typing import ArrayLike

from cdajax.calibration.paper.augmentations import Augmentation, find_augmentation
from cdajax.kernels.paper import sweep
from cdajax.kernels.paper.sweep import Info, State, Surrogate, init
from cdajax.models.regression import Regression

__all__ = ["as_top_level_api", "build_kernel", "init"]


def build_kernel(augmentation: Augmentation) -> Callable[..., tuple[State, Info]]:
    def kernel(rng_key: Array, state: State, model: Regression, surrogate: Surrogate) -> tuple[State, Info]:
        sweep_key, accept_key = jax.random.split(rng_key)
        theta = sweep.draw_sweep(sweep_key, augmentation, surrogate, model.prior, state.theta)
        rows = surrogate.rows
        old, new = rows.predictor(state.theta), rows.predictor(theta)
        log_ratio = sweep.log_ratios(augmentation, old, new, rows.y, rows.size, surrogate.r, surrogate.b).sum()
        return sweep.decide(accept_key, log_ratio, state, sweep.state_at(model, theta))

    return kernel


def as_top_level_api(model: Regression, r: ArrayLike, b: ArrayLike, num_trials: int | None = None) -> SamplingAlgorithm:
    """`r` and `b` broadcast to `model.rows`. `num_trials` is the number of trials of a probit model."""
    kernel = build_kernel(find_augmentation(model.family))
    return sweep.as_algorithm(init, kernel, model, sweep.build_surrogate(model.rows, r, b, num_trials))
