"""A jump from a point in one mode to the corresponding point in another.

Each mode has a normal approximation. One is drawn by its share of their mixture's density at the point, another is
drawn evenly from the rest, and the point goes through the affine map between the two. This is the Warp-U move of Wang,
Jones and Meng. The accept corrects it, so the approximations and their weights affect speed alone.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cdajax.kernels.base import Info, Judge, Move, Point
from cdajax.models import Model
from cdajax.models.approximation.modes import Modes
from cdajax.random.noise import open_uniform
from cdajax.random.streams import branch
from cdajax.runtime.arrays import Leaf


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Jumps(Move):
    """k modes, in which θ is ``centers[j] + scales[j] @ u``. `whitenings` are the inverse scales."""

    centers: Leaf
    scales: Leaf
    whitenings: Leaf
    log_weights: Leaf
    log_volumes: Leaf
    suits_any_offset = True

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        jumps = replace(self, centers=self.centers - judge.origin)
        point, info = judge.decide_with_prior(branch(key, 0), model, point, *jump(branch(key, 1), jumps, point.change))
        return point, info._replace(mode=_place(jumps, point.change)[1].argmax().astype(jnp.int32))


def plan_jumps(modes: Modes) -> Jumps | None:
    """Return the jumps between `modes`, or None if there is one mode."""
    if len(modes.weights) == 1:
        return None
    volumes = np.linalg.slogdet(modes.scales)[1]
    return Jumps(modes.centers, modes.scales, np.linalg.inv(modes.scales), np.log(modes.weights), volumes)


def _place(jumps: Jumps, change: Array) -> tuple[Array, Array]:
    """Return a point's coordinates (k, d) in each mode, and the log of each mode's share (k,) of its density."""
    whitened = jnp.einsum("kij,kj->ki", jumps.whitenings, change - jumps.centers)
    return whitened, jax.nn.log_softmax(jumps.log_weights - jumps.log_volumes - (whitened**2).sum(axis=1) / 2)


def jump(key: Array, jumps: Jumps, change: Array) -> tuple[Array, Array]:
    """Return the proposed change in θ, and the log of the factor by which the posterior's ratio is multiplied."""
    jumps, count = jax.tree.map(jnp.asarray, jumps), len(jumps.centers)
    first, second = open_uniform(key, (2,), change.dtype)
    whitened, log_shares = _place(jumps, change)
    source = (first > jnp.cumsum(jnp.exp(log_shares))[:-1]).sum()
    target = (source + 1 + jnp.minimum(second * (count - 1), count - 2).astype(source.dtype)) % count
    new = jumps.centers[target] + jumps.scales[target] @ whitened[source]
    back, forth = _place(jumps, new)[1] + jumps.log_volumes, log_shares + jumps.log_volumes
    return new, back[target] - forth[source]
