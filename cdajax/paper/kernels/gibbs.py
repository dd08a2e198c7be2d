"""The Gibbs sampler of a surrogate posterior.

At r = 1 and b = 0 it is plain data augmentation, which is exact for probit (Albert and Chib) and logit (Polson, Scott
and Windle). Anywhere else, and for Poisson rows, it is approximate.
"""

from collections.abc import Callable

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
        theta = sweep.draw_sweep(rng_key, augmentation, surrogate, model.prior, state.theta)
        return sweep.take(state, sweep.state_at(model, theta))

    return kernel


def as_top_level_api(
    model: Model, r: ArrayLike = 1.0, b: ArrayLike = 0.0, num_trials: int | None = None, limit: float | None = None
) -> SamplingAlgorithm:
    """The arguments are those of the CDA kernel, and `limit`, which replaces the λ of a Poisson model."""
    kernel = build_kernel(find_augmentation(model.family, limit))
    return as_algorithm(init, kernel, model, sweep.build_surrogate(model.rows, r, b, num_trials))
