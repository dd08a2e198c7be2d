"""A move on a few of the rows, which leaves the posterior of all of them as it is.

A light row has the likelihood exp(−m·x), where m is its rate and x is its loss over m. Give it a Poisson count with the
mean m·g(x), where g(x) = 1 − x up to x = ½, and exp(1 − 2x)/2 beyond. Its joint density is then proportional to
g(x)^count · exp(−m·r(x)), with the *shortfall* r = g − (1 − x). So a row that was not drawn drops out, but for its
shortfall, which is nearly always zero and is left to `cdajax.kernels.judges.shortfalls`.
"""

from dataclasses import dataclass, replace
from functools import cache, partial

import jax
import jax.numpy as jnp
from jax import Array

from cdajax.calibration.envelope import Envelope
from cdajax.families.base import Derivatives, Family
from cdajax.kernels.base import Info, Judge, Move, Point, only_if
from cdajax.kernels.judges.all_rows import RowByRow
from cdajax.kernels.judges.shortfalls import correct
from cdajax.models import Approximation, Model, Stamp, Unknowns
from cdajax.random.noise import open_uniform, word_pairs
from cdajax.random.streams import branch
from cdajax.runtime.arithmetic import log, stored
from cdajax.runtime.arrays import Leaf

_DRAWN = -1  # the outcome that marks a drawn light row, whose size is divided by its rate


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Subsampled(Move):
    """Draw the counts, make `move` on the heavy rows and the drawn ones, and correct it. `move` must be reversible.

    Unless the rows are known to be the envelope's own, `is_own` says whether they are. On others there is no move.
    """

    envelope: Envelope
    move: Move
    is_own: Leaf = None

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        is_own = True if self.is_own is None else self.is_own
        return only_if(is_own, lambda model: self._on_a_sample(key, model, judge, point), model, point)

    def _on_a_sample(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        old = point.unknowns._replace(theta=judge.origin + point.change)
        sample, start = draw_sample(branch(key, 0), model, self.envelope, old)
        end, info = self.move(branch(key, 1), sample, RowByRow(), start)
        chance, rows_read, broken = correct(branch(key, 2), model, self.envelope, old, end.unknowns, info.is_accepted)
        is_accepted = info.is_accepted & (open_uniform(branch(key, 3), (), chance.dtype) < chance)

        new = end.unknowns._replace(theta=end.change - judge.origin)
        unknowns = jax.tree.map(partial(jnp.where, is_accepted), new, point.unknowns)
        return judge.evaluate(model, unknowns), info._replace(
            acceptance_rate=info.acceptance_rate * chance,
            level_acceptance_rate=info.level_acceptance_rate * chance,
            is_accepted=is_accepted,
            rows_read=jnp.int32(rows_read) + self.envelope.num_kept,
            broken_bounds=broken,
        )

    def settled(self) -> "Subsampled":
        return replace(self, move=self.move.settled())

    def long_arrays(self) -> list[Array]:
        return [self.envelope.tickets, self.envelope.ticket_counts, self.envelope.packed]

    def referred_to(self, model: Model, fit: Approximation) -> Move:
        return replace(self, move=self.move.referred_to(model, fit))

    def under_prior(self, model: Model, squeeze: Array) -> Move:
        return replace(self, move=self.move.under_prior(model, squeeze))

    def suited_to(self, model: Model, same: Stamp) -> Move | None:
        """The envelope holds for its own rows alone, and its bound and its copy of them for their own offsets."""
        if len(self.envelope.ticket_counts) != len(model.rows.y):
            return self.move.suited_to(model, same)
        envelope = self.envelope if same.offsets else replace(self.envelope, packed=None, factor=None)
        return replace(self, envelope=envelope, is_own=same.rows & same.groups)

    def fallbacks(self) -> list[Move]:
        return self.move.fallbacks()


@cache
def _with_drawn_rows(family: Family) -> Family:
    """Return the family in which a drawn row has the loss −log g(x). Of its derivatives, only the slope is true."""

    def loss(eta: Array, y: Array, size: Array, *extra: Array) -> Array:
        x = family.loss(eta, jnp.maximum(y, 0), size, *extra)
        return jnp.where(y == _DRAWN, 2 * jnp.maximum(x - 0.5, 0) - log(jnp.maximum(1 - x, 0.5)), x)

    def derivatives(eta: Array, y: Array, size: Array, *extra: Array) -> Derivatives:
        row = eta, jnp.maximum(y, 0), size, *extra
        plain, divisor = family.derivatives(*row), jnp.where(y == _DRAWN, jnp.maximum(1 - family.loss(*row), 0.5), 1)
        return plain._replace(slope=plain.slope / divisor)

    return replace(family, loss=loss, derivatives=derivatives)


def draw_sample(key: Array, model: Model, envelope: Envelope, unknowns: Unknowns) -> tuple[Model, Point]:
    """Return the model of the heavy rows and the drawn ones, and its point. Rows of size zero fill it up."""
    (all_rows, envelope), dtype = jax.tree.map(jnp.asarray, (model.rows, envelope)), unknowns.theta.dtype
    ticket_bits, _ = word_pairs(branch(key, 0), envelope.capacity, dtype)
    drawn = envelope.holders(all_rows, ticket_bits & (all_rows.power_of_two(envelope.tickets) - 1))
    rows, rates = envelope.read(all_rows, jnp.concatenate([envelope.heavy, drawn]))
    rows = rows._replace(y=jnp.where(rates > 0, _DRAWN, rows.y), size=rows.size / jnp.where(rates > 0, rates, 1))
    sample = replace(model, rows=rows, family=_with_drawn_rows(model.family))

    # The candidates are a Poisson number, and each stays with the probability g(x).
    num_spare = (envelope.chances > open_uniform(branch(key, 1), (), dtype)).sum(dtype=jnp.int32)
    point, places = RowByRow().evaluate(sample, unknowns), jnp.arange(envelope.num_kept, dtype=jnp.int32)
    stays = (places < len(envelope.heavy)) | (
        open_uniform(branch(key, 2), places.shape, dtype) < jnp.exp(-point.losses)
    )
    weights = stored((stays & (places < envelope.num_kept - num_spare)).astype(dtype))
    return replace(sample, rows=rows._replace(size=weights * rows.size)), point._replace(losses=weights * point.losses)
