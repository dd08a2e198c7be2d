"""Moves that leave every linear predictor as it is, and so read no data.

They mix well where the data pin the levels down, whatever the calibration, and they move along the ridges on which one
term gains what another loses.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cdajax.calibration.levels import Link
from cdajax.kernels.base import Flag, Info, Judge, Move, Point, require
from cdajax.kernels.steps import acceptance_probability, draw_prior_gaussian
from cdajax.models import Model, Stamp, Unknowns
from cdajax.random.noise import Noise, draw_noise
from cdajax.random.streams import branch
from cdajax.runtime.arrays import Leaf, add_up, gather


def _draw(normal: Array, precision: Array, pull: Array) -> Array:
    return pull / precision + normal / jnp.sqrt(precision)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shifts(Move):
    """Shift effects between nested terms and to the coefficients, then update each σ. See `LevelCalibration`."""

    links: tuple[dict[int, Link], ...]
    twins: tuple[Leaf | None, ...]

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        nested = [{j: model.groups[j].count for j, link in own.items() if link.ratio is not None} for own in self.links]
        sizes = nested, len(nested), len(nested)
        _, (of_nested, of_twins, of_sds) = draw_noise(branch(key, 0), [], sizes, point.eta.dtype)
        unknowns = shift_nested(of_nested, self.links, point.unknowns)
        unknowns = shift_coefficients(branch(key, 1), of_twins, model, self.twins, unknowns)
        return point._replace(unknowns=update_sds(of_sds, model, unknowns)), Info()

    def check(self, model: Model, same: Stamp) -> Flag:
        """The links need the same groups, and the columns must still undo a shift of all of a term's effects."""

        def twins_hold() -> Array:
            holds = jnp.array(True)
            for term, twin in zip(model.groups, self.twins, strict=True):
                if twin is not None:
                    wanted = term.predictor(jnp.ones(term.count, twin.dtype))
                    error = jnp.abs(model.rows.design.predictor(twin[: model.width]) - wanted).max()
                    size = jnp.abs(twin).sum() + jnp.abs(wanted).max()
                    holds &= error <= max(100 * jnp.finfo(twin.dtype).eps, 1e-10) * size
            return holds

        is_usable = require(same.groups, "other rows or groups")
        return is_usable & require(lax.cond(same.rows, lambda: jnp.array(True), twins_hold), "other columns")


def shift_nested(noise: list[dict[int, Noise]], links: Sequence[dict[int, Link]], unknowns: Unknowns) -> Unknowns:
    """Add to each level of a parent what is taken from the levels inside it, by a Gibbs draw of the amounts."""
    effects, precisions = list(unknowns.effects), jnp.exp(-2 * unknowns.log_sds)
    for k in reversed(range(len(effects))):
        for j in sorted(noise[k]):
            index, _, ratio = links[k][j]
            assert ratio is not None
            precision = precisions[j] + precisions[k] * add_up(jnp.square(ratio), index, len(effects[j]))
            pull = precisions[k] * add_up(ratio * effects[k], index, len(effects[j])) - precisions[j] * effects[j]
            amounts = _draw(noise[k][j].normal, precision, pull)
            effects[j], effects[k] = effects[j] + amounts, effects[k] - ratio * gather(amounts, index)
    return unknowns._replace(effects=tuple(effects))


def shift_coefficients(
    key: Array, noise: Noise, model: Model, twins: Sequence[Leaf | None], unknowns: Unknowns
) -> Unknowns:
    """Add to all of a term's effects what is taken from the intercept, or from the coefficient of its slope."""
    theta, effects, precisions = unknowns.theta, list(unknowns.effects), jnp.exp(-2 * unknowns.log_sds)
    prior_precision, prior_pull = draw_prior_gaussian(key, model.prior, theta, may_fail=True)
    for k, twin in enumerate(twins):
        if twin is not None:
            along = (prior_precision * twin).sum(-1)
            precision = precisions[k] * len(effects[k]) + (along * twin).sum()
            pull = (along * theta - prior_pull * twin).sum() - precisions[k] * effects[k].sum()
            amount = _draw(noise.normal[k], precision, pull)
            amount = jnp.where(jnp.isnan(amount), 0, amount)
            theta, effects[k] = theta - amount * twin, effects[k] + amount
    return Unknowns(theta, unknowns.log_sds, tuple(effects))


def update_sds(noise: Noise, model: Model, unknowns: Unknowns) -> Unknowns:
    """Update each σ given its effects.

    But for the prior, G = Σu²/2σ² has a gamma distribution, and its cube root is nearly normal. That normal is the
    proposal: an accept step corrects for it and for the prior at once, with no rejection loop.
    """
    counts = np.array([float(term.count) for term in model.groups])
    center = jnp.maximum((counts - model.sd_prior.power) / 2, 1) - 1 / 3
    halves = jnp.stack([jnp.dot(values, values, precision="highest") for values in unknowns.effects]) / 2
    anchor = 0.5 * jnp.log(halves / center)

    def log_weight(log_root: Array) -> Array:
        """Return the target's log density less the proposal's, where G = center·exp(3·`log_root`)."""
        target = model.sd_prior.logdensities(anchor - 1.5 * log_root) + 1.5 * counts * log_root
        return target - center * (jnp.expm1(3 * log_root) - 4.5 * jnp.expm1(log_root) ** 2) - log_root

    # A negative root gives NaN, which is a rejection.
    current, proposed = (anchor - unknowns.log_sds) / 1.5, jnp.log1p(noise.normal / (3 * jnp.sqrt(center)))
    is_accepted = noise.threshold < acceptance_probability(log_weight(proposed) - log_weight(current))
    return unknowns._replace(log_sds=jnp.where(is_accepted, anchor - 1.5 * proposed, unknowns.log_sds))
