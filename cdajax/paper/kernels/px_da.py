"""Parameter-expanded data augmentation for probit (Liu and Wu): the latents are rescaled before θ is drawn.

With θ integrated out, the factor g on T latents has a density proportional to g^(T−1)·exp(−Ag²/2 + Bg). B is zero
unless there is an offset or a prior off zero, and then g² is a gamma variable, as published. In general a gamma with
the same mode and curvature in log g is proposed, and accepted by Metropolis-Hastings.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array

from cdajax.kernels.steps import accept, as_algorithm, draw_prior_gaussian
from cdajax.models import Model
from cdajax.paper.augmentations import Probit
from cdajax.paper.kernels import sweep
from cdajax.paper.kernels.sweep import Info, State, Surrogate, init
from cdajax.runtime.linear_algebra import cholesky, solve_triangular


def draw_factor(key: Array, count: int, quadratic: Array, linear: Array) -> tuple[Array, Array, Array]:
    """Move g from 1, where T is `count`, A is `quadratic` and B is `linear`. Return what `accept` does."""
    gamma_key, accept_key = jax.random.split(key)
    root = jnp.sqrt(linear**2 + 4 * quadratic * count)
    mode = jnp.where(linear > 0, (linear + root) / (2 * quadratic), 2 * count / (root - linear))
    shape = (quadratic * mode**2 + count) / 4
    factor = mode * jnp.sqrt(jax.random.gamma(gamma_key, shape, dtype=shape.dtype) / shape)
    log_ratio = linear * ((factor - 1) * (1 - (factor + 1) / (4 * mode)) - mode * jnp.log(factor) / 2)
    return accept(accept_key, log_ratio, jnp.ones_like(factor), factor)


def build_kernel() -> Callable[..., tuple[State, Info]]:
    def kernel(rng_key: Array, state: State, model: Model, surrogate: Surrogate) -> tuple[State, Info]:
        latent_key, prior_key, factor_key, normal_key = jax.random.split(rng_key, 4)
        rows, _, _, trials, precision = surrogate
        assert trials is not None and precision is not None
        latents = Probit().draw_standard(latent_key, rows.predictor(state.theta), trials)
        totals = jax.ops.segment_sum(latents, trials.row, len(rows.y), indices_are_sorted=True)

        prior_precision, pull = draw_prior_gaussian(prior_key, model.prior, state.theta)
        linear = jnp.zeros((), latents.dtype)
        if rows.offset is not None:
            pull, linear = pull - rows.design.transpose(rows.size * rows.offset), totals @ rows.offset
        root = cholesky(precision + prior_precision)
        scaled, fixed = solve_triangular(root, jnp.stack([rows.design.transpose(totals), pull], axis=1), lower=True).T

        quadratic, linear = (latents**2).sum() - scaled @ scaled, linear + scaled @ fixed
        factor, probability, is_accepted = draw_factor(factor_key, len(latents), quadratic, linear)
        whitened = factor * scaled + fixed + jax.random.normal(normal_key, fixed.shape, fixed.dtype)
        theta = solve_triangular(root, whitened, lower=True, transpose=True)
        return sweep.take(state, sweep.state_at(model, theta))[0], Info(probability, is_accepted)

    return kernel


def as_top_level_api(model: Model, num_trials: int) -> SamplingAlgorithm:
    """The info describes the rescaling. θ is drawn afresh at every step."""
    return as_algorithm(init, build_kernel(), model, sweep.build_surrogate(model.rows, 1.0, 0.0, num_trials))
