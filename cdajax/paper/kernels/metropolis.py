"""Metropolis-Hastings with the proposal N(θ, s²·I(θ)⁻¹), where I is the Hessian of the negative log posterior."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array

from cdajax.kernels.steps import as_algorithm
from cdajax.models import Model, Position, Unknowns
from cdajax.paper.kernels import sweep
from cdajax.paper.kernels.sweep import Info
from cdajax.runtime.linear_algebra import cholesky, solve_triangular


class MetropolisState(NamedTuple):
    """A point with its log density and the Cholesky `factor` of the information that proposals from it use."""

    position: Position
    theta: Array
    logdensity: Array
    factor: Array


def _state_at(model: Model, theta: Array, factor: Array | None) -> MetropolisState:
    if factor is None:
        value, _, hessian = model.expand(theta)
        return MetropolisState(model.unflatten(Unknowns(theta)), theta, -value, cholesky(hessian))
    logdensity = model.prior.logdensity(theta) - model.shared_loss(theta) - model.loss(theta)
    return MetropolisState(model.unflatten(Unknowns(theta)), theta, logdensity, jnp.asarray(factor))


def log_proposal(start: MetropolisState, end: MetropolisState, scale: float) -> Array:
    whitened = (end.theta - start.theta) @ start.factor / scale
    return jnp.log(jnp.diag(start.factor)).sum() - whitened @ whitened / 2


def init(position: Position, model: Model, factor: Array | None = None) -> MetropolisState:
    return _state_at(model, model.flatten(position).theta, factor)


def build_kernel() -> Callable[..., tuple[MetropolisState, Info]]:
    def kernel(
        rng_key: Array, state: MetropolisState, model: Model, scale: float, factor: Array | None = None
    ) -> tuple[MetropolisState, Info]:
        normal_key, accept_key = jax.random.split(rng_key)
        noise = scale * jax.random.normal(normal_key, state.theta.shape, state.theta.dtype)
        step = solve_triangular(state.factor, noise, lower=True, transpose=True)
        proposed = _state_at(model, state.theta + step, factor)
        hastings = log_proposal(proposed, state, scale) - log_proposal(state, proposed, scale)
        return sweep.decide(accept_key, proposed.logdensity - state.logdensity + hastings, state, proposed)

    return kernel


def as_top_level_api(model: Model, scale: float = 1.0, factor: Array | None = None) -> SamplingAlgorithm:
    """`factor`, if given, is the Cholesky factor of a fixed information in θ, which then replaces I(θ)."""
    return as_algorithm(partial(init, factor=factor), build_kernel(), model, scale, factor)
