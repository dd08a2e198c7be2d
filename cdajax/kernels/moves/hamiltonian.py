"""A Hamiltonian move of all the unknowns together, in the coordinates of a frame."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cdajax.calibration.frame import Frame
from cdajax.kernels.base import Info, Judge, Move, Point
from cdajax.kernels.steps import accept
from cdajax.models import Model, Unknowns
from cdajax.random.noise import normal, open_uniform
from cdajax.random.streams import branch
from cdajax.runtime.arrays import Leaf, gather
from cdajax.terms import stack

_JITTER = 0.2
_SHORT_STEP_SHARE = 0.1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hamiltonian(Move):
    """`num_steps` leapfrog steps. On a standard normal, each is an exact rotation by about `angle`."""

    frame: Frame
    angle: Leaf
    num_steps: Leaf

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        old = point.unknowns._replace(theta=judge.origin + point.change)
        scores, old_log_sds = self.frame.scores(model, old)
        scores, kinetic_fall = integrate(branch(key, 0), model, self, scores)
        new, new_log_sds = self.frame.place(model, scores)

        effects = jnp.split(new.effects[0], np.cumsum([term.count for term in model.groups[:-1]], dtype=int))
        proposed = judge.evaluate(model, Unknowns(new.theta - judge.origin, new.log_sds, tuple(effects)))
        log_ratio, info = judge.weigh(branch(key, 1), model, point, proposed)
        # The judge has weighed the shared loss. Differences come before sums, for the sake of float32.
        old = old._replace(effects=(jnp.concatenate(old.effects),))
        log_ratio += (_log_priors(model, new) - _log_priors(model, old)).sum()
        log_ratio += model.shared_loss(new.theta) - model.shared_loss(old.theta)
        log_ratio += log_jacobian(old_log_sds, new_log_sds) + kinetic_fall
        point, rate, is_accepted = accept(branch(key, 2), log_ratio, point, proposed)
        rates = dict.fromkeys(["acceptance_rate", "leapfrog_acceptance_rate", "level_acceptance_rate"], rate)
        return point, info._replace(is_accepted=is_accepted, **rates)


def log_jacobian(old_log_sds: Array, new_log_sds: Array) -> Array:
    return (new_log_sds - old_log_sds).sum()


def _log_priors(model: Model, unknowns: Unknowns) -> Array:
    """Return terms that add up to `Model.log_prior`, for effects that are one vector."""
    theta, log_sds, (effects,) = unknowns
    owners = np.repeat(np.arange(len(log_sds), dtype=np.int32), [term.count for term in model.groups])
    return jnp.append(-((effects * gather(jnp.exp(-log_sds), owners)) ** 2) / 2, model.log_hyperprior(theta, log_sds))


def _in_float32(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.float32 if jnp.issubdtype(x.dtype, jnp.floating) else None), tree)


def integrate(key: Array, model: Model, move: Hamiltonian, scores: Array) -> tuple[Array, Array]:
    """Return the scores at the end of a trajectory, and the fall in kinetic energy.

    The leapfrog is reversible and keeps volume under any force, so the force is computed in float32.
    """
    frame, rows, groups = _in_float32((move.frame, model.rows._replace(groups=()), stack(model.groups)))

    @jax.grad
    def force(scores: Array) -> Array:
        unknowns, log_sds = frame.place(model, scores.astype(jnp.float32))
        eta = rows.predictor(unknowns.theta[: len(model.names)])
        eta += groups.predictor(unknowns.effects[0]).reshape(-1, len(eta)).sum(axis=0)
        losses = replace(model, rows=rows).losses(eta, unknowns.theta)
        return _log_priors(model, unknowns).sum() + log_sds.sum() - losses.sum()

    # Now and then a shorter step, for the places where the posterior is much narrower than the frame says.
    jitter, choice = open_uniform(branch(key, 0), (2,), scores.dtype)
    angle = move.angle * (1 + _JITTER * (2 * jitter - 1)) * jnp.minimum(choice / _SHORT_STEP_SHARE, 1)
    kick, drift = jnp.tan(angle / 2), jnp.sin(angle)

    def leap(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """The first turn and the last make half a kick, so that the program holds the force only once."""
        scores, momentum = carry
        is_last = number == move.num_steps
        momentum += jnp.where((number == 0) | is_last, kick, 2 * kick) * force(scores)
        return scores + jnp.where(is_last, 0, drift) * momentum, momentum

    start = normal(branch(key, 1), len(scores), scores.dtype)
    scores, momentum = lax.fori_loop(0, move.num_steps + 1, leap, (scores, start))
    return scores, (start**2 - momentum**2).sum() / 2
