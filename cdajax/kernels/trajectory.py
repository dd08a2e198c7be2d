"""A Hamiltonian proposal that is steered by a few rows, for posteriors too far from normal for the surrogate."""

from typing import NamedTuple

import jax
from blackjax.mcmc.integrators import IntegratorState, velocity_verlet
from jax import Array, lax

from cdajax.calibration.expansion import Expansion
from cdajax.models.regression import Regression
from cdajax.models.rows import Leaf
from cdajax.random.noise import normal, open_uniform
from cdajax.random.streams import substream

_JITTER = 0.4


class Trajectory(NamedTuple):
    """`num_steps` leapfrog steps of about `step_size`, on the loss `guide`, in the coordinates u of θ = θ₀ + scale @ u.

    The leapfrog is reversible and keeps volume under any force, so the guide need not be the true loss.
    """

    guide: Expansion
    scale: Array
    step_size: Leaf
    num_steps: Leaf


def integrate(
    key: Array, model: Regression, trajectory: Trajectory, origin: Array, change: Array
) -> tuple[Array, Array, Array]:
    """Move θ = `origin` + `change`. Return its new change, and the falls in kinetic and in the guide's total energy."""
    momentum_key, size_key = key, substream(key, 1)

    def logdensity(whitened: Array) -> Array:
        moved = change + trajectory.scale @ whitened
        return model.prior.logdensity(origin + moved) - trajectory.guide.loss(model, origin, moved)

    momentum = normal(momentum_key, len(change), change.dtype)
    step_size = trajectory.step_size * (1 + _JITTER * (2 * open_uniform(size_key, (), change.dtype) - 1))
    leapfrog = velocity_verlet(logdensity, lambda momentum: momentum @ momentum / 2)
    start = IntegratorState(0 * change, momentum, *jax.value_and_grad(logdensity)(0 * change))
    end = lax.fori_loop(0, trajectory.num_steps, lambda _, state: leapfrog(state, step_size), start)
    kinetic_fall = (momentum @ momentum - end.momentum @ end.momentum) / 2
    return change + trajectory.scale @ end.position, kinetic_fall, kinetic_fall + end.logdensity - start.logdensity
