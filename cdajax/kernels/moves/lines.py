"""A random walk along one line, which reaches a tail of any weight in a few steps."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array

from cdajax.kernels.base import Info, Judge, Move, Point, repeat
from cdajax.models import Model
from cdajax.random.noise import box_muller, open_uniform, open_uniforms
from cdajax.random.streams import branch
from cdajax.runtime.arrays import Leaf, namespace
from cdajax.runtime.platforms import Fixed, fixed, on_accelerator
from cdajax.runtime.products import short_sum
from cdajax.terms import STATIC

MOST_LINES_PER_STEP = 16
_LONGEST_STRIDE = 2.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lines(Move):
    """The first `num_lines` of k lines. Along one, θ moves by its row of `steps` (k, d) for each unit of distance.

    The line's row of `gauges` (k, d), times θ − `center`, is the distance from the centre. The walk is on asinh of
    that, so its steps grow with it. Their scale is random, from the share `shortest` of the longest stride up to that
    stride. Group effects stay as they are. If the move `is_brief`, an accelerator takes one line, with no loop.
    """

    center: Leaf
    steps: Leaf
    gauges: Leaf
    num_lines: Leaf
    shortest: Leaf
    is_brief: bool = field(default=False, metadata=STATIC)
    suits_any_offset = True

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        """Take the lines in turn, from a random one."""
        first = (open_uniform(branch(key, 0), (), point.change.dtype) * self.num_lines).astype(jnp.int32)

        def along_line(number: Array, point: Point) -> tuple[Point, Info]:
            own, line = branch(key, 1 + number), (first + number) % self.num_lines
            distance = short_sum(jnp.asarray(self.gauges)[line] * (point.change + (judge.origin - self.center)))
            rise, log_factor = walk(branch(own, 0), distance, self.shortest)
            change = point.change + rise * jnp.asarray(self.steps)[line]
            return judge.decide_with_prior(branch(own, 1), model, point, change, log_factor)

        most = 1 if self.is_brief and on_accelerator() else MOST_LINES_PER_STEP
        return repeat(namespace(self.num_lines).minimum(self.num_lines, most), along_line, point)

    def settled(self) -> "Lines":
        return replace(self, num_lines=fixed(self.num_lines))


def along_axes(center: Leaf, scale: Leaf, whitening: Leaf, is_brief: bool = False) -> Lines:
    """Return a line along each axis of a normal. The posterior may be much narrower, so strides can be short."""
    return Lines(center, scale.T, whitening, Fixed(len(center)), 1e-3, is_brief)


def walk(key: Array, old: Array, shortest: Leaf) -> tuple[Array, Array]:
    """Propose from the distance `old`. Return the change in it, and the log ratio of the proposal's densities."""
    radial, angular, choice = open_uniforms(key, [1, 1, 1], old.dtype)
    stride = (_LONGEST_STRIDE * shortest**choice * box_muller(radial, angular))[0]
    # sinh(a + stride) − sinh(a), with sinh(a) = old, in a form that keeps the digits of a short step.
    rise = 2 * old * jnp.sinh(stride / 2) ** 2 + jnp.hypot(1, old) * jnp.sinh(stride)
    return rise, jnp.log(jnp.hypot(1, old + rise) / jnp.hypot(1, old))
