"""Calibrated data augmentation with Metropolis-Hastings: a Gibbs sweep on the surrogate is the proposal."""

from collections.abc import Callable

import jax
from blackjax.base import SamplingAlgorithm
from jax import Array
from jax.typing import ArrayLike

from cdajax.kernels.steps import as_algorithm
from cdajax.models import Model
from cdajax.paper.augmentations import Augmentation, find_augmentation
from cdajax.paper.kernels import sweep
from cdajax.paper.kernels.sweep import Info, State, Surrogate, init


def build_kernel(augmentation: Augmentation) -> Callable[..., tuple[State, Info]]:
    def kernel(rng_key: Array, state: State, model: Model, surrogate: Surrogate) -> tuple[State, Info]:
        sweep_key, accept_key = jax.random.split(rng_key)
        theta = sweep.draw_sweep(sweep_key, augmentation, surrogate, model.prior, state.theta)
        rows = surrogate.rows
        old, new = rows.predictor(state.theta), rows.predictor(theta)
        log_ratio = sweep.log_ratios(augmentation, old, new, rows.y, rows.size, surrogate.r, surrogate.b).sum()
        return sweep.decide(accept_key, log_ratio, state, sweep.state_at(model, theta))

    return kernel


def as_top_level_api(model: Model, r: ArrayLike, b: ArrayLike, num_trials: int | None = None) -> SamplingAlgorithm:
    """`r` and `b` broadcast to `model.rows`. `num_trials` is the number of trials of a probit model."""
    kernel = build_kernel(find_augmentation(model.family))
    return as_algorithm(init, kernel, model, sweep.build_surrogate(model.rows, r, b, num_trials))
