"""Line moves of single coefficients, for the heavy tails that a trajectory is too slow to cross."""

from typing import NamedTuple

from jax import Array, lax

from cdajax.kernels.lines import Lines, take_turns, walk
from cdajax.kernels.mixed.point import Point, evaluate
from cdajax.kernels.steps import accept
from cdajax.models.mixed import Mixed, times
from cdajax.models.rows import Leaf
from cdajax.random.streams import substream


class Axes(NamedTuple):
    """`lines` in the coordinates u = whitening @ (θ − center). A change in u moves θ by `scale` times as much."""

    lines: Lines
    center: Leaf
    scale: Leaf
    whitening: Leaf


def walk_axes(key: Array, model: Mixed, axes: Axes, point: Point) -> Point:
    """Make a step's line moves. The effects stay as they are."""
    count, line_at = take_turns(key, axes.lines, point.eta.dtype)

    def along_line(number: Array, point: Point) -> Point:
        theta = point.unknowns.theta
        whitened = times(axes.whitening, theta - axes.center)
        step, log_factor = walk(substream(key, 2 * number + 1), axes.lines, line_at(number), whitened)
        new = theta + times(axes.scale, step)
        proposed = evaluate(model, point.unknowns._replace(theta=new))
        prior_rise = model.fixed.prior.logdensity(new) - model.fixed.prior.logdensity(theta)
        log_ratio = (point.losses - proposed.losses).sum() + prior_rise + log_factor
        return accept(substream(key, 2 * number + 2), log_ratio, point, proposed)[0]

    return lax.fori_loop(0, count, along_line, point)
