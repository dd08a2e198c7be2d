"""The paper's samplers for a model with one effect per row, or *site*: η = Xθ + u, with u ~ N(0, σ²).

A step moves the sites, then draws θ given η, and σ given u. The sites move in one of two ways, given the latents of
their surrogates: each on its own with θ fixed, or all together with θ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array
from jax.typing import ArrayLike

from cdajax.kernels.steps import accept, acceptance_probability, as_algorithm, draw_gaussian, draw_prior_gaussian
from cdajax.models import Model, Position, Unknowns
from cdajax.models.priors.scales import SdPrior
from cdajax.paper.augmentations import Augmentation, Gaussian, find_augmentation
from cdajax.paper.kernels import sweep
from cdajax.paper.kernels.sweep import Surrogate


class SitesState(NamedTuple):
    """A position in the user's units, the same point as `unknowns`, and its linear predictors."""

    position: Position
    unknowns: Unknowns
    eta: Array


class SitesInfo(NamedTuple):
    """The sites' mean acceptance probability, which of them accepted, and the probability for θ's move with them."""

    acceptance_rate: Array
    is_accepted: Array
    coefficient_acceptance_rate: Array


class Sites(NamedTuple):
    """θ (p,), the effects u (n,), and the linear predictors η (n,) that they give."""

    theta: Array
    effects: Array
    eta: Array


class Carry(NamedTuple):
    """A frozen Schur complement. A step δ in θ moves η by `share`·Xδ, and has the covariance `scale` @ `scale`.T."""

    share: Array
    scale: Array


def init(position: Position, model: Model) -> SitesState:
    unknowns = model.flatten(position)
    return SitesState(model.unflatten(unknowns), unknowns, model.predictor(unknowns))


def _prior_for_step(key: Array, model: Model, theta: Array) -> tuple[Array, Array]:
    precision, pull = draw_prior_gaussian(key, model.prior, theta)
    return precision, pull - precision @ theta


def propose_effects(key: Array, given: Gaussian, sites: Sites, variance: Array) -> Sites:
    """Draw each effect given θ and its latent."""
    precision = given.weight + 1 / variance
    noise = jax.random.normal(key, precision.shape, precision.dtype)
    step = (given.score - sites.effects / variance) / precision + noise / jnp.sqrt(precision)
    return Sites(sites.theta, sites.effects + step, sites.eta + step)


def propose_jointly(key: Array, model: Model, given: Gaussian, sites: Sites, variance: Array) -> Sites:
    """Draw θ with the effects integrated out, by the Schur complement of their diagonal block, and then the effects."""
    prior_key, theta_key, effects_key = jax.random.split(key, 3)
    share = 1 / (1 + given.weight * variance)
    precision, pull = _prior_for_step(prior_key, model, sites.theta)
    precision += sweep.gram(model.rows, share * given.weight)
    pull += model.rows.design.transpose(share * (given.score + given.weight * sites.effects))
    step = draw_gaussian(theta_key, precision, pull, jnp.zeros_like(pull))
    change = model.rows.design.predictor(step)
    moved = Sites(sites.theta + step, sites.effects, sites.eta + change)
    return propose_effects(effects_key, given._replace(score=given.score - given.weight * change), moved, variance)


def carry_effects(key: Array, model: Model, carry: Carry, sites: Sites, variance: Array) -> tuple[Sites, Array]:
    """Move θ, and every effect by its expected response. Return the result and its acceptance probability.

    A joint draw changes every effect by O(1), so the errors of n surrogates add up and it is never accepted. Here each
    changes by O(1/√n). The directions are fixed, so this is a p-dimensional Metropolis-Hastings step on the true
    posterior, with a Newton step plus noise as its proposal.
    """
    noise_key, accept_key = jax.random.split(key)
    design, y, size, *_ = model.rows
    prior = model.prior

    def whitened_gradient(at: Sites) -> Array:
        slopes = (1 - carry.share) * at.effects / variance - carry.share * model.family.derivatives(at.eta, y, size)[0]
        return (model.rows.design.transpose(slopes) + jax.grad(prior.logdensity)(at.theta)) @ carry.scale

    def losses(at: Sites) -> Array:
        return model.family.loss(at.eta, y, size) + at.effects**2 / (2 * variance)

    noise = jax.random.normal(noise_key, sites.theta.shape, sites.theta.dtype)
    forward = whitened_gradient(sites) + noise
    step = carry.scale @ forward
    change = design.predictor(step)
    proposed = Sites(sites.theta + step, sites.effects - (1 - carry.share) * change, sites.eta + carry.share * change)
    backward = forward + whitened_gradient(proposed)
    log_ratio = (losses(sites) - losses(proposed)).sum() + (noise @ noise - backward @ backward) / 2
    log_ratio += prior.logdensity(proposed.theta) - prior.logdensity(sites.theta)
    return accept(accept_key, log_ratio, sites, proposed)[:2]


def draw_coefficients(key: Array, model: Model, gram: Array, sites: Sites, variance: Array) -> Sites:
    """Draw θ given η. For an intercept alone this is the paper's update of the effects' mean."""
    prior_key, normal_key = jax.random.split(key)
    precision, pull = _prior_for_step(prior_key, model, sites.theta)
    pull += model.rows.design.transpose(sites.effects) / variance
    step = draw_gaussian(normal_key, precision + gram / variance, pull, jnp.zeros_like(pull))
    theta, effects = sites.theta + step, sites.effects - model.rows.design.predictor(step)
    # η is unchanged, but is summed afresh so that rounding cannot build up. Finding u from η would lose a small u.
    return Sites(theta, effects, model.rows.predictor(theta) + effects)


def draw_variance(key: Array, prior: SdPrior, effects: Array, variance: Array) -> Array:
    """Draw σ² from its inverse gamma conditional, which under the flat prior has shape n/2 − 1.

    A half-t prior is a gamma mixture of inverse gammas, so its mixing variable is drawn first.
    """
    power, decay, knee = (jnp.asarray(value)[0] for value in prior)
    shapes = jnp.stack([jnp.where(decay > 0, decay, 1), (len(effects) - power) / 2 + decay])
    mixing, gamma = jax.random.gamma(key, shapes, dtype=effects.dtype)
    return ((effects**2).sum() / 2 + jnp.where(decay > 0, mixing * knee / (1 + knee / variance), 0)) / gamma


def build_kernel(augmentation: Augmentation, joint: bool, correct: bool) -> Callable[..., tuple[SitesState, SitesInfo]]:
    """If `joint`, θ is drawn with the effects. Unless `correct`, there is no accept step."""

    def move_sites(
        key: Array, model: Model, surrogate: Surrogate, sites: Sites, variance: Array
    ) -> tuple[Sites, Array, Array]:
        latent_key, normal_key, accept_key = jax.random.split(key, 3)
        data = surrogate.rows.y, surrogate.rows.size, surrogate.r, surrogate.b
        given = augmentation.draw(latent_key, sites.eta, *data, None)  # type: ignore[arg-type]
        if joint:
            proposed = propose_jointly(normal_key, model, given, sites, variance)
        else:
            proposed = propose_effects(normal_key, given, sites, variance)
        if correct:
            log_ratios = sweep.log_ratios(augmentation, sites.eta, proposed.eta, *data)
        else:
            log_ratios = jnp.where(jnp.isfinite(proposed.eta), 0, jnp.nan).astype(sites.eta.dtype)
        if joint:
            return accept(accept_key, log_ratios.sum(), sites, proposed)
        probabilities = acceptance_probability(log_ratios)
        is_accepted = jax.random.uniform(accept_key, probabilities.shape, probabilities.dtype) < probabilities
        effects, eta = (jnp.where(is_accepted, new, old) for new, old in zip(proposed[1:], sites[1:], strict=True))
        return Sites(sites.theta, effects, eta), probabilities.mean(), is_accepted

    def kernel(
        rng_key: Array, state: SitesState, model: Model, surrogate: Surrogate, gram: Array, carry: Carry | None
    ) -> tuple[SitesState, SitesInfo]:
        sites_key, carry_key, theta_key, variance_key = jax.random.split(rng_key, 4)
        theta, log_sds, (effects,), _ = state.unknowns
        variance = jnp.exp(2 * log_sds[0])
        sites, rate, is_accepted = move_sites(sites_key, model, surrogate, Sites(theta, effects, state.eta), variance)
        coefficient_rate = rate if joint else jnp.ones_like(rate)
        if carry is not None:
            sites, coefficient_rate = carry_effects(carry_key, model, carry, sites, variance)
        sites = draw_coefficients(theta_key, model, gram, sites, variance)
        variance = draw_variance(variance_key, model.sd_prior, sites.effects, variance)
        unknowns = Unknowns(sites.theta, jnp.log(variance)[None] / 2, (sites.effects,))
        info = SitesInfo(rate, is_accepted, coefficient_rate)
        return SitesState(model.unflatten(unknowns), unknowns, sites.eta), info

    return kernel


def as_top_level_api(
    model: Model,
    gram: Array,
    r: ArrayLike = 1.0,
    b: ArrayLike = 0.0,
    carry: Carry | None = None,
    joint: bool = False,
    correct: bool = True,
    limit: float | None = None,
) -> SamplingAlgorithm:
    """`gram` is XᵀX for the model's rows. `limit` replaces the λ of a Poisson model."""
    kernel = build_kernel(find_augmentation(model.family, limit), joint, correct)
    data = jax.tree.map(jnp.asarray, (gram, carry))
    return as_algorithm(init, kernel, model, sweep.build_surrogate(model.rows, r, b, None), *data)
