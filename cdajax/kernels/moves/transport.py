"""A move of φ = (θ, log σ) that carries the levels along.

Each effect is written u = m(φ) + s(φ)·z, with the mean and standard deviation of its `Follower`, and the scores z are
held fixed. Where the data say much about a level it stays put, as in a centred model; where they say little it scales
with σ, as in a non-centred one. If the followers were exact, z would be independent of φ, and φ would move under its
marginal posterior. They are not, and the accept step, with the Jacobian Π s, corrects for that.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cdajax.calibration.levels import Follower, Link
from cdajax.kernels.base import Info, Judge, Move, Point
from cdajax.kernels.steps import accept
from cdajax.models import Model, Stamp, Unknowns
from cdajax.models.conditioning import shared_out
from cdajax.random.noise import draw_noise
from cdajax.random.streams import branch
from cdajax.runtime.arithmetic import inverse_root
from cdajax.runtime.arrays import Leaf, add_up, gather, matmul
from cdajax.runtime.platforms import fixed
from cdajax.runtime.products import times

_BLOCK = 8
# Under this, a product of `_BLOCK` ratios of precisions stays within float32. The limit is symmetric, so it is exact.
_LARGEST_LOG_SD_CHANGE = 5.0
_SHORT_STEP_SHARE = 0.1


def pack(unknowns: Unknowns) -> Array:
    return jnp.concatenate([unknowns.theta, unknowns.log_sds])


def _sum_of_logs(values: Array) -> Array:
    """Return Σ log(values), from one logarithm for each `_BLOCK` of them."""
    length = len(values) // _BLOCK
    product = jnp.ones(length, values.dtype)
    for block in range(_BLOCK):
        product *= values[block * length : (block + 1) * length]
    return jnp.log(product).sum() + jnp.log(values[_BLOCK * length :]).sum()


class Density(NamedTuple):
    """The posterior in the coordinates (φ, z)."""

    model: Model
    followers: tuple[Follower, ...]
    links: tuple[dict[int, Link], ...]

    def precisions(self, k: int, log_sds: Array) -> Array:
        return self.followers[k].information + jnp.exp(-2 * log_sds[k])

    def pull(self, k: int, theta: Array, fixed_part: Array, effects: Any) -> Array:
        """Return the precision times the mean of term `k`'s levels, given the `effects` of the terms before it."""
        _, pull, response = self.followers[k]
        if response.ndim == 1:
            return pull - self.model.partitions[k].by_level(
                response * (fixed_part + self.model.rows.group_part(effects[:k]))
            )
        for j, link in self.links[k].items():
            pull = pull - link.coupling * gather(effects[j], link.index)
        return pull - times(response, theta[: response.shape[1]])

    def scores(self, unknowns: Unknowns, fixed_part: Array) -> list[Array]:
        theta, log_sds, effects, _ = unknowns
        roots = [jnp.sqrt(self.precisions(k, log_sds)) for k in range(len(effects))]
        return [effects[k] * root - self.pull(k, theta, fixed_part, effects) / root for k, root in enumerate(roots)]

    def place(self, phi: Array, fixed_part: Array, scores: list[Array]) -> Unknowns:
        """Invert `scores`. `fixed_part` is that of `phi`: the caller often has it already."""
        theta, log_sds, effects = phi[: -len(scores)], phi[-len(scores) :], []  # type: ignore[var-annotated]
        for k, score in enumerate(scores):
            sd = inverse_root(self.precisions(k, log_sds))
            effects.append(sd * (sd * self.pull(k, theta, fixed_part, effects) + score))
        return Unknowns(theta, log_sds, tuple(effects))

    def gradient(self, unknowns: Unknowns, eta: Array) -> Array:
        """Return the gradient in φ of the log density of (φ, z), by the chain rule from the finest term back."""
        model, (theta, log_sds, effects, _) = self.model, unknowns
        design, y, size, *_ = model.rows
        width = model.width
        of_theta, of_log_sds = jax.grad(model.log_hyperprior, (0, 1))(theta, log_sds)
        if model.family.dispersion is not None:
            of_theta -= jax.grad(lambda theta: model.losses(eta, theta).sum())(theta)
        of_eta = -model.family.derivatives(eta, y, size, *theta[width:]).slope
        fixed_part = eta - model.rows.group_part(effects)

        of_effects: list[Array | float] = [0.0] * len(effects)
        of_coefficients, in_log_sds = jnp.zeros_like(theta[:width]), []
        for k, term in reversed(list(enumerate(model.groups))):
            prior_precision, variance = jnp.exp(-2 * log_sds[k]), 1 / self.precisions(k, log_sds)
            force = term.transpose(of_eta)
            of_pull = (force + of_effects[k] - prior_precision * effects[k]) * variance
            mean = self.pull(k, theta, fixed_part, effects) * variance
            in_log_sds.append(prior_precision * (of_pull * (mean + effects[k]) + effects[k] ** 2 + variance).sum())
            response = self.followers[k].response
            if response.ndim == 1:
                of_eta -= response * model.partitions[k].by_row(of_pull)
                continue
            of_coefficients -= matmul(of_pull, response)
            for j, link in self.links[k].items():
                of_effects[j] -= add_up(link.coupling * of_pull, link.index, len(effects[j]))
        of_coefficients += design.transpose(of_eta)
        return jnp.concatenate([of_theta.at[:width].add(of_coefficients), of_log_sds + jnp.stack(in_log_sds[::-1])])

    def through(self, point: Point) -> Callable[[Array], tuple[Unknowns, Array]]:
        """Return the map from φ to the unknowns and the linear predictors, for the scores of `point`."""
        scores = self.scores(point.unknowns, point.eta - self.model.rows.group_part(point.unknowns.effects))

        def at(phi: Array) -> tuple[Unknowns, Array]:
            fixed_part = self.model.rows.predictor(phi[: self.model.width])
            unknowns = self.place(phi, fixed_part, scores)
            return unknowns, fixed_part + self.model.rows.group_part(unknowns.effects)

        return at

    def log_jacobian(self, old: Array, new: Array) -> Array:
        """Return the log of Π s(new)/s(old), for two vectors of log σ."""
        ratios = (self.precisions(k, new) / self.precisions(k, old) for k in range(len(old)))
        total = -0.5 * sum(map(_sum_of_logs, ratios))
        return jnp.where(jnp.abs(new - old).max() < _LARGEST_LOG_SD_CHANGE, total, -jnp.inf)

    def log_ratio(self, old: Point, new: Point) -> Array:
        """Return the change in the log density of (φ, z). Differences come before sums, for the sake of float32."""
        before, after = old.unknowns, new.unknowns
        total = self.model.log_hyperprior(*after[:2]) - self.model.log_hyperprior(*before[:2])
        for k in range(len(before.effects)):
            was, now = (side.effects[k] * jnp.exp(-side.log_sds[k]) for side in (before, after))
            total -= 0.5 * (now**2 - was**2).sum()
        return total - (new.losses - old.losses).sum() + self.log_jacobian(before.log_sds, after.log_sds)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Transport(Move):
    """Move φ by Hamiltonian dynamics, in `num_steps` leapfrog steps, or with None in one. It needs `RowByRow`.

    A step has a kick of tan(`angle`/2) and a drift of sin(`angle`). On a normal with the covariance
    ``scale @ scale.T`` each is an exact rotation by `angle`, so one step of π/2 is a Newton step plus matching noise,
    and only the departure from that normal costs acceptance.
    """

    followers: tuple[Follower, ...]
    links: tuple[dict[int, Link], ...]
    scale: Leaf
    angle: Leaf
    num_steps: Leaf = None

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        _, noise = draw_noise(branch(key, 0), [], len(self.scale), point.eta.dtype)
        # Now and then a shorter step, for the places where the posterior is much narrower than `scale` says.
        angle = self.angle * jnp.minimum(noise.choice[0] / _SHORT_STEP_SHARE, 1)
        kick, drift = jnp.tan(angle / 2), jnp.sin(angle)
        density = Density(model, self.followers, self.links)
        at = density.through(point)

        def force(unknowns: Unknowns, eta: Array) -> Array:
            return kick * matmul(density.gradient(unknowns, eta), self.scale)

        def leap(_: Array, carry: tuple) -> tuple:
            current, momentum, push = carry
            unknowns, eta = at(pack(current.unknowns) + drift * matmul(self.scale, momentum + push))
            next_push = force(unknowns, eta)
            # The losses share most of their work with the force, so they cost less here than after the loop.
            return Point(unknowns, model.losses(eta, unknowns.theta), eta), momentum + push + next_push, next_push

        start = point, noise.normal, force(point.unknowns, point.eta)
        proposed, momentum, _ = lax.fori_loop(0, 1 if self.num_steps is None else self.num_steps, leap, start)
        log_ratio = density.log_ratio(point, proposed) - 0.5 * (momentum**2 - noise.normal**2).sum()
        point, probability, is_accepted = accept(branch(key, 1), log_ratio, point, proposed)
        return point, Info(probability, is_accepted)

    def under_prior(self, model: Model, squeeze: Array) -> "Transport":
        return replace(self, scale=jnp.vstack([squeeze @ self.scale[: len(squeeze)], self.scale[len(squeeze) :]]))

    def suited_to(self, model: Model, same: Stamp) -> "Transport":
        *others, last = self.followers
        response = shared_out(model, last.response) if last.response.ndim == 1 else last.response
        return replace(self, followers=(*others, last._replace(response=response)))

    def settled(self) -> "Transport":
        return replace(self, num_steps=fixed(self.num_steps))
