"""A Hamiltonian move of all the unknowns together, in the coordinates of a frame."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cdajax.calibration.block_frame import BlockFrame
from cdajax.calibration.frame import Frame
from cdajax.calibration.leading_blocks import LeadingBlocks
from cdajax.calibration.stacked import Stacked
from cdajax.kernels.base import Flag, Info, Judge, Move, Point, require
from cdajax.kernels.steps import accept
from cdajax.models import Approximation, Model, Stamp, Unknowns
from cdajax.models.conditioning import shared_out
from cdajax.random.noise import normal, open_uniform
from cdajax.random.streams import branch
from cdajax.runtime.arrays import Leaf, gather
from cdajax.runtime.platforms import fixed
from cdajax.terms import STATIC
from cdajax.terms.ragged import Ragged

_JITTER = 0.2
_SHORT_STEP_SHARE = 0.1
_SHORTEST_STEP = 1e-4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hamiltonian(Move):
    """`num_steps` leapfrog steps. On a standard normal, each is an exact rotation by about `angle`.

    If it `is_wary`, the posterior may be far narrower than the frame, so steps come on many scales.
    """

    frame: Frame | BlockFrame
    angle: Leaf
    num_steps: Leaf
    is_wary: bool = field(default=False, metadata=STATIC)
    leading: LeadingBlocks | None = None

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        old = point.unknowns._replace(theta=judge.origin + point.change)
        stacked = self.frame.stacked(model)
        scores, old_stretches = self.frame.scores(model, stacked, old)
        scores, kinetic_fall = integrate(branch(key, 0), model, self, stacked, scores)
        new, new_stretches, _ = self.frame.place(model, stacked, scores)

        proposed = judge.evaluate(model, _by_group(model, new)._replace(theta=new.theta - judge.origin))
        log_ratio, info = judge.weigh(branch(key, 1), model, point, proposed)
        # The judge has weighed the shared loss. Differences come before sums, for the sake of float32.
        old = old._replace(effects=(jnp.concatenate([old.theta[:0], *old.effects]),))
        log_ratio += (_log_priors(model, new) - _log_priors(model, old)).sum()
        log_ratio += model.shared_loss(new.theta) - model.shared_loss(old.theta)
        log_ratio += log_jacobian(old_stretches, new_stretches) + kinetic_fall
        point, rate, is_accepted = accept(branch(key, 2), log_ratio, point, proposed)
        info = info._replace(acceptance_rate=rate, is_accepted=is_accepted, leapfrog_acceptance_rate=rate)
        return point, info._replace(level_acceptance_rate=rate)

    def referred_to(self, model: Model, fit: Approximation) -> Move:
        return (
            replace(self, leading=LeadingBlocks.of(self.frame, model, fit)) if isinstance(self.frame, Frame) else self
        )

    def under_prior(self, model: Model, squeeze: Array) -> Move:
        if self.leading is None or isinstance(self.frame, BlockFrame):
            return self
        return replace(self, frame=self.leading.refit(self.frame, model.prior))

    def suited_to(self, model: Model, same: Stamp) -> Move:
        if isinstance(self.frame, BlockFrame) or self.frame.rows or not self.frame.weights.size:
            return self
        return replace(self, frame=self.frame._replace(weights=shared_out(model, self.frame.weights)))

    def fallbacks(self) -> list[Move]:
        return [replace(self, is_wary=True)]

    def settled(self) -> "Hamiltonian":
        return replace(self, num_steps=fixed(self.num_steps))

    def long_arrays(self) -> list[Array]:
        return [] if isinstance(self.frame, BlockFrame) or self.frame.rows else [self.frame.weights]

    def check(self, model: Model, same: Stamp) -> Flag:
        num_rows, length = self.frame.weights.shape
        return require(not length or num_rows == len((self.frame.rows or model.rows).y), "another number of rows")


def log_jacobian(old_stretches: Array, new_stretches: Array) -> Array:
    return (new_stretches - old_stretches).sum()


def _by_group(model: Model, unknowns: Unknowns) -> Unknowns:
    ends = np.cumsum([term.count for term in model.groups], dtype=int)
    return unknowns._replace(effects=tuple(jnp.split(unknowns.effects[0], ends)[:-1]))


def _log_priors(model: Model, unknowns: Unknowns) -> Array:
    """Return terms that add up to `Model.log_prior`, for effects that are one vector."""
    if model.structures:
        return model.structured_log_priors(_by_group(model, unknowns))
    theta, log_sds, (effects,), _ = unknowns
    owners = np.repeat(np.arange(len(log_sds), dtype=np.int32), [term.count for term in model.groups])
    standard = effects * gather(jnp.exp(-log_sds), owners) if model.groups else effects
    return jnp.append(-(standard**2) / 2, model.log_hyperprior(theta, log_sds))


def _in_float32(tree: Any) -> Any:
    """The entries of a `Ragged` term are converted as they are read, since most are those of other rows."""

    def narrow(x: Any) -> Any:
        return x if isinstance(x, Ragged) else jnp.asarray(x, jnp.float32 if jnp.result_type(x).kind == "f" else None)

    return jax.tree.map(narrow, tree, is_leaf=lambda node: isinstance(node, Ragged))


def integrate(key: Array, model: Model, move: Hamiltonian, stacked: Stacked, scores: Array) -> tuple[Array, Array]:
    """Return the scores at the end of a trajectory, and the fall in kinetic energy.

    The leapfrog is reversible and keeps volume under any force, so the force is computed in float32.
    """
    frame, stacked, data = _in_float32(
        (move.frame, stacked, stacked if move.frame.rows is None else Stacked.of(model.rows))
    )
    model = replace(model, structures=_in_float32(model.structures))
    shards = model.rows.full_length(model.rows.y) // len(model.rows.y)

    def log_density(scores: Array) -> Array:
        """Return this shard's share."""
        unknowns, stretches, eta = frame.place(model, stacked, scores.astype(jnp.float32))
        if frame.rows is not None:
            eta = data.head_predictor(jnp.concatenate([unknowns.theta[: model.width], *unknowns.effects]))
        losses = replace(model, rows=data.rows).losses(eta, unknowns.theta)
        return (_log_priors(model, unknowns).sum() + stretches.sum()) / shards - losses.sum()

    # Now and then a shorter step, for the places where the posterior is much narrower than the frame says.
    jitter, choice = open_uniform(branch(key, 0), (2,), scores.dtype)
    share = choice / _SHORT_STEP_SHARE
    if move.is_wary:
        share = _SHORTEST_STEP ** (1 - 2 * choice)
    angle = move.angle * (1 + _JITTER * (2 * jitter - 1)) * jnp.minimum(share, 1)
    kick, drift = jnp.tan(angle / 2), jnp.sin(angle)

    def leap(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """The first turn and the last make half a kick, so that the program holds the force only once."""
        scores, momentum = carry
        is_last = number == move.num_steps
        force = model.rows.combine(jax.grad(log_density)(scores))
        momentum += jnp.where((number == 0) | is_last, kick, 2 * kick) * force
        return scores + jnp.where(is_last, 0, drift) * momentum, momentum

    start = normal(branch(key, 1), len(scores), scores.dtype)
    scores, momentum = lax.fori_loop(0, move.num_steps + 1, leap, (scores, start))
    return scores, (start**2 - momentum**2).sum() / 2
