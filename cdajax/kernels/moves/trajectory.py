"""A Hamiltonian proposal that is steered by a few rows: the model's own, or the surrogate's."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc.integrators import IntegratorState, velocity_verlet
from jax import Array, lax

from cdajax.calibration.expansion import Expansion
from cdajax.calibration.matched import Calibration
from cdajax.kernels.base import Info, Judge, Move, Point
from cdajax.kernels.steps import acceptance_probability
from cdajax.models import Model
from cdajax.random.noise import normal, open_uniform
from cdajax.random.streams import branch, substream
from cdajax.runtime.arrays import Leaf
from cdajax.runtime.platforms import fixed
from cdajax.terms import STATIC

_JITTER = 0.4
_SHORTEST_STEP = 0.03


class SurrogateGuide(NamedTuple):
    """A surrogate, with what a trajectory asks of an `Expansion`."""

    calibration: Calibration

    @property
    def center(self) -> Array:
        return self.calibration.center

    def loss(self, model: Model, change: Array) -> Array:
        return self.calibration.surrogate_loss(self.calibration.whitening @ change)

    def count_rows(self, model: Model) -> int:
        return len(self.calibration.shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Trajectory(Move):
    """`num_steps` leapfrog steps of about `step_size`, on the loss `guide`, in the coordinates u of θ = θ₀ + scale @ u.

    The leapfrog is reversible and keeps volume under any force, so the guide need not be the true loss. A
    `step_size` is at most 1. In a `short_share` of the moves it is shorter, by a random factor.
    """

    guide: Expansion | SurrogateGuide
    scale: Array
    step_size: Leaf
    num_steps: Leaf
    short_share: float = field(default=0.0, metadata=STATIC)

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        change, kinetic_fall, energy_fall = integrate(branch(key, 0), model, self, judge.origin, point.change)
        point, info = judge.decide_with_prior(branch(key, 1), model, point, change, kinetic_fall)
        return point, info._replace(leapfrog_acceptance_rate=acceptance_probability(energy_fall))

    def under_prior(self, model: Model, squeeze: Array) -> "Trajectory":
        return replace(self, scale=squeeze @ self.scale)

    def settled(self) -> "Trajectory":
        return replace(self, num_steps=fixed(self.num_steps))


def integrate(
    key: Array, model: Model, trajectory: Trajectory, origin: Array, change: Array
) -> tuple[Array, Array, Array]:
    """Move θ = `origin` + `change`. Return its new change, and the falls in kinetic and in the guide's total energy."""
    momentum_key, size_key, guide = key, substream(key, 1), trajectory.guide

    def logdensity(whitened: Array) -> Array:
        moved = change + trajectory.scale @ whitened
        return model.prior.logdensity(origin + moved) - guide.loss(model, moved + (origin - guide.center))

    momentum = normal(momentum_key, len(change), change.dtype)
    step_size = trajectory.step_size * (1 + _JITTER * (2 * open_uniform(size_key, (), change.dtype) - 1))
    if trajectory.short_share:
        choice = open_uniform(substream(key, 2), (), change.dtype)
        step_size *= _SHORTEST_STEP ** jnp.maximum(1 - choice / trajectory.short_share, 0)
    leapfrog = velocity_verlet(logdensity, lambda momentum: momentum @ momentum / 2)
    # The leapfrog's orbits on a standard normal are ellipses. Momenta that are squeezed alike keep its energy exactly.
    squeeze = (1 - step_size**2 / 4) ** 0.5
    start = IntegratorState(0 * change, squeeze * momentum, *jax.value_and_grad(logdensity)(0 * change))
    end = lax.fori_loop(0, trajectory.num_steps, lambda _, state: leapfrog(state, step_size), start)
    kinetic_fall = (momentum @ momentum - end.momentum @ end.momentum / squeeze**2) / 2
    return change + trajectory.scale @ end.position, kinetic_fall, kinetic_fall + end.logdensity - start.logdensity
