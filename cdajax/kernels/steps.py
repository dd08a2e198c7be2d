"""The steps that kernels share."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array

from cdajax.models import Model, Position
from cdajax.models.priors.coefficients import StandardPrior
from cdajax.random.noise import normal, open_uniform
from cdajax.runtime.linear_algebra import perturbed_solve

State = TypeVar("State")


def draw_gaussian(key: Array, precision: Array, pull: Array, current: Array, relaxation: float | Array = 0.0) -> Array:
    """Draw from N(Λ⁻¹m, Λ⁻¹), where Λ is `precision` (d, d) and m is `pull` (d,).

    The draw has correlation `relaxation` with `current`. Any value in (−1, 1) is reversible for that normal, and a
    negative one cancels the positive correlation that latent variables bring to a Gibbs sweep.
    """
    noise = (1 - relaxation**2) ** 0.5 * normal(key, len(pull), pull.dtype)
    return relaxation * current + perturbed_solve(precision, (1 - relaxation) * pull, noise)


def draw_prior_gaussian(key: Array, prior: StandardPrior, x: Array) -> tuple[Array, Array]:
    """Draw the prior's mixing precisions given `x`, if it has any, and return its (precision, pull) given them."""
    precisions = prior.mean_precisions(x)
    if prior.df is not None:
        shape = (prior.df + 1) / 2
        precisions *= jax.random.gamma(key, shape, dtype=x.dtype) / shape
    return prior.gaussian(precisions)


def acceptance_probability(log_ratio: Array) -> Array:
    """Return min(1, ratio). A NaN ratio is a rejection."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def accept(key: Array, log_ratio: Array, current: State, proposed: State) -> tuple[State, Array, Array]:
    """Return the next state, the acceptance probability, and whether it accepted."""
    probability = acceptance_probability(log_ratio)
    is_accepted = open_uniform(key, (), probability.dtype) < probability
    return jax.tree.map(lambda new, old: jnp.where(is_accepted, new, old), proposed, current), probability, is_accepted


def as_algorithm(init: Callable[..., Any], kernel: Callable[..., Any], model: Model, *data: Any) -> SamplingAlgorithm:
    """Bind `model` to `init`, and `model` and `data` to `kernel`."""

    def init_fn(position: Position, rng_key: Array | None = None) -> Any:
        return init(position, model)

    def step_fn(rng_key: Array, state: Any) -> Any:
        return kernel(rng_key, state, model, *data)

    return SamplingAlgorithm(init_fn, step_fn)  # type: ignore[arg-type]
