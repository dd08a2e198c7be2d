"""What the paper's regression kernels share: their state, the Gibbs sweep on a surrogate, and its accept ratio."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cdajax.kernels.steps import accept, draw_gaussian, draw_prior_gaussian
from cdajax.models import Model, Position, Rows, Unknowns, sum_over_rows
from cdajax.models.priors.coefficients import StandardPrior
from cdajax.paper.augmentations import Augmentation, Gaussian, Trials, list_trials


class State(NamedTuple):
    """A position in the user's units, and the same point as the standardised vector `theta`."""

    position: Position
    theta: Array


class Info(NamedTuple):
    """The probability of accepting this step's proposal, and whether it was. A Gibbs step always accepts."""

    acceptance_rate: Array
    is_accepted: Array


class Surrogate(NamedTuple):
    """Rows with their (r, b). Probit rows also list their `trials`, and have a `precision` that no latent changes."""

    rows: Rows
    r: Array
    b: Array
    trials: Trials | None
    precision: Array | None


def init(position: Position, model: Model) -> State:
    return state_at(model, model.flatten(position).theta)


def state_at(model: Model, theta: Array) -> State:
    return State(model.unflatten(Unknowns(theta)), theta)


def gram(rows: Rows, weights: Array) -> Array:
    """Return XᵀWX, a block of rows at a time."""
    return sum_over_rows(lambda block: block.design.gram(block.size), rows._replace(size=weights, groups=()))


def build_surrogate(rows: Rows, r: ArrayLike, b: ArrayLike, num_trials: int | None) -> Surrogate:
    """Do the work that every step would repeat. `num_trials` is the rows' total for probit, and None otherwise."""
    rows = jax.tree.map(jnp.asarray, rows)
    r, b = jnp.asarray(r, rows.y.dtype), jnp.asarray(b, rows.y.dtype)
    if num_trials is None:
        return Surrogate(rows, r, b, None, None)
    return Surrogate(rows, r, b, list_trials(rows.y, rows.size, num_trials), gram(rows, rows.size / r))


def draw_conditional(
    key: Array, augmentation: Augmentation, surrogate: Surrogate, prior: StandardPrior, theta: Array
) -> tuple[Array, Array]:
    """Draw all latents given θ. Given them, the step θ′ − θ is N(Λ⁻¹m, Λ⁻¹): return Λ and m."""
    latent_key, prior_key = jax.random.split(key)
    rows, r, b, trials, precision = surrogate
    arguments: tuple[Any, ...] = rows.predictor(theta), rows.y, rows.size, r, b, trials
    given: Gaussian = augmentation.draw(latent_key, *arguments)
    if precision is None:
        precision = gram(rows, given.weight)
    prior_precision, prior_pull = draw_prior_gaussian(prior_key, prior, theta)
    pull = rows.design.transpose(given.score) + prior_pull - prior_precision @ theta
    return precision + prior_precision, pull


def draw_sweep(
    key: Array, augmentation: Augmentation, surrogate: Surrogate, prior: StandardPrior, theta: Array
) -> Array:
    """Return θ after one Gibbs sweep on the surrogate posterior."""
    latent_key, normal_key = jax.random.split(key)
    precision, pull = draw_conditional(latent_key, augmentation, surrogate, prior, theta)
    return theta + draw_gaussian(normal_key, precision, pull, jnp.zeros_like(theta))


def log_ratios(augmentation: Augmentation, old: Array, new: Array, y: Array, size: Array, r: Array, b: Array) -> Array:
    """Return each row's log of L(new)·L̃(old) / (L(old)·L̃(new)), for linear predictors `old` and `new`."""

    def log_weight(eta: Array) -> Array:
        return augmentation.loss(eta, y, size, r, b) - augmentation.family.loss(eta, y, size)

    return log_weight(new) - log_weight(old)


def decide(key: Array, log_ratio: Array, state: Any, proposed: Any) -> tuple[Any, Info]:
    state, probability, is_accepted = accept(key, log_ratio, state, proposed)
    return state, Info(probability, is_accepted)


def take(state: State, proposed: State) -> tuple[State, Info]:
    """Accept a Gibbs draw, unless the arithmetic failed."""
    is_finite = jnp.isfinite(proposed.theta).all()
    state = jax.tree.map(lambda new, old: jnp.where(is_finite, new, old), proposed, state)
    return state, Info(is_finite.astype(state.theta.dtype), is_finite)
