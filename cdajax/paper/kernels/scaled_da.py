"""Data augmentation with its step lengthened: θ + α(θ* − θ) is proposed, where θ* is the plain Gibbs draw.

The proposal has no density in closed form once the latents are integrated out, so the accept holds them fixed. In
units where θ given the latents is standard normal, the proposal is u′ = (1 − α)u + αε, and the Metropolis-Hastings
ratio reduces to exp((1 − 1/α)(‖u‖² − ‖u′‖²)).
"""

from collections.abc import Callable

import jax
from blackjax.base import SamplingAlgorithm
from jax import Array

from cdajax.kernels.steps import as_algorithm
from cdajax.models import Model
from cdajax.paper.augmentations import Augmentation, find_augmentation
from cdajax.paper.kernels import sweep
from cdajax.paper.kernels.sweep import Info, State, Surrogate, init
from cdajax.runtime.linear_algebra import cholesky, solve_triangular


def log_ratio(alpha: float, old: Array, new: Array) -> Array:
    return (1 - 1 / alpha) * (old @ old - new @ new)


def build_kernel(augmentation: Augmentation) -> Callable[..., tuple[State, Info]]:
    def kernel(rng_key: Array, state: State, model: Model, surrogate: Surrogate, alpha: float) -> tuple[State, Info]:
        latent_key, normal_key, accept_key = jax.random.split(rng_key, 3)
        precision, pull = sweep.draw_conditional(latent_key, augmentation, surrogate, model.prior, state.theta)
        factor = cholesky(precision)
        old = -solve_triangular(factor, pull, lower=True)
        step = alpha * (jax.random.normal(normal_key, old.shape, old.dtype) - old)
        theta = state.theta + solve_triangular(factor, step, lower=True, transpose=True)
        return sweep.decide(accept_key, log_ratio(alpha, old, old + step), state, sweep.state_at(model, theta))

    return kernel


def as_top_level_api(model: Model, alpha: float, num_trials: int | None = None) -> SamplingAlgorithm:
    kernel = build_kernel(find_augmentation(model.family))
    return as_algorithm(init, kernel, model, sweep.build_surrogate(model.rows, 1.0, 0.0, num_trials), alpha)
