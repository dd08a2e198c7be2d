"""Calibrated data augmentation for groups: given the rest, a term's levels are independent, and each accepts alone."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from cdajax.calibration.levels import Surrogate
from cdajax.kernels.base import Flag, Info, Judge, Move, Point, require
from cdajax.kernels.steps import acceptance_probability
from cdajax.models import Model, Stamp
from cdajax.models.conditioning import shared_out
from cdajax.random.inverse_gaussian import tilt_root, tilted_inverse_gaussian
from cdajax.random.noise import Noise, box_muller, draw_noise, open_uniforms
from cdajax.random.streams import substream
from cdajax.runtime.arithmetic import inverse_root, stored
from cdajax.runtime.arrays import Leaf

_RELAXATION = -0.4
_SHORTEST_STEP = 1e-2


def propose(
    noise: Noise, surrogate: Surrogate, tilt: Array, effects: Array, prior_precision: Array, relaxation: Array | float
) -> Array:
    """Run a Gibbs sweep on each level's surrogate, and return the changes in the effects.

    The normal draw has correlation `relaxation` with the current effect, as in `cdajax.kernels.steps.draw_gaussian`.
    """
    latent = tilted_inverse_gaussian(noise.magnitude, noise.choice, surrogate.shape, tilt_root(tilt))
    sd = inverse_root(latent * surrogate.gain**2 + prior_precision)
    slope = latent * surrogate.gain * tilt + surrogate.linear + prior_precision * effects
    return sd * ((1 - relaxation**2) ** 0.5 * noise.normal - (1 - relaxation) * sd * slope)


def surrogate_change(surrogate: Surrogate, tilt: Array, change: Array) -> Array:
    """Return the rise in each level's surrogate loss, with the difference of roots written so as not to cancel."""
    moved = tilt + surrogate.gain * change
    lean = (tilt + moved) / (tilt_root(tilt) + tilt_root(moved))
    return change * (surrogate.shape * surrogate.gain * lean / 2 + surrogate.linear)


def _accept_levels(
    threshold: Array, model: Model, k: int, point: Point, change: Array, log_factor: Array
) -> tuple[Point, Array]:
    """Accept each level's `change` by its likelihood ratio times exp(`log_factor`)."""
    term, (theta, _, effects, _) = model.partitions[k], point.unknowns
    losses = model.losses(point.eta + term.predictor(change), theta)
    probability = acceptance_probability(log_factor - term.by_level(losses - point.losses))

    change = stored(jnp.where(threshold < probability, change, 0))
    unknowns = point.unknowns._replace(effects=(*effects[:k], effects[k] + change, *effects[k + 1 :]))
    losses = jnp.where(term.by_row(change) != 0, losses, point.losses)
    return Point(unknowns, losses, point.eta + term.predictor(change)), probability


def update_levels(
    noise: Noise, model: Model, k: int, surrogate: Surrogate, point: Point, relaxation: Array | float
) -> tuple[Point, Array]:
    """Update the effects of term `k`. Return the new point, and each level's acceptance probability."""
    term, (_, log_sds, effects, _) = model.partitions[k], point.unknowns
    tilt = surrogate.intercept + term.by_level(surrogate.shares * point.eta)
    change = stored(propose(noise, surrogate, tilt, effects[k], jnp.exp(-2 * log_sds[k]), relaxation))
    return _accept_levels(noise.threshold, model, k, point, change, surrogate_change(surrogate, tilt, change))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LevelUpdates(Move):
    """Update each term's levels from its surrogates. `relaxation` is that of `propose`. It needs `RowByRow`."""

    surrogates: tuple[Surrogate, ...]
    relaxation: Leaf = _RELAXATION

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        counts, accepted = [term.count for term in model.groups], jnp.zeros((), point.eta.dtype)
        for k, noise in enumerate(draw_noise(key, counts, (), point.eta.dtype)[0]):
            point, probabilities = update_levels(noise, model, k, self.surrogates[k], point, self.relaxation)
            accepted += probabilities.sum()
        return point, Info(level_acceptance_rate=accepted / sum(counts))

    def suited_to(self, model: Model, same: Stamp) -> "LevelUpdates":
        surrogates = (surrogate._replace(shares=shared_out(model, surrogate.shares)) for surrogate in self.surrogates)
        return replace(self, surrogates=tuple(surrogates))

    def check(self, model: Model, same: Stamp) -> Flag:
        return require(same.groups, "other rows or groups")

    def fallbacks(self) -> list[Move]:
        return [LevelWalk()]


@jax.tree_util.register_static
class LevelWalk(Move):
    """Give every level a random-walk step, on a random scale up to twice its term's σ. This needs no calibration."""

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        for k, term in enumerate(model.groups):
            radial, angular, choice, threshold = open_uniforms(substream(key, k), [term.count] * 4, point.eta.dtype)
            sd, effects = jnp.exp(point.unknowns.log_sds[k]), point.unknowns.effects[k]
            change = stored(2 * sd * _SHORTEST_STEP**choice * box_muller(radial, angular))
            point, _ = _accept_levels(threshold, model, k, point, change, -change * (effects + change / 2) / sd**2)
        return point, Info()
