"""The exact accept that reads a few rows.

The loss is an `Expansion` plus the remainders Rᵢ of the *light* rows, those it does not keep. A Poisson number of
light rows is read, each at a rate λᵢ ≥ |Rᵢ(new) − Rᵢ(old)|, and thinned. The counts that survive are auxiliary
variables whose normalising constants cancel the unread rows. The rates are symmetric in the two points, so the chain
is exact.
"""

from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from cdajax.calibration.expansion import Expansion
from cdajax.families.base import Family
from cdajax.kernels.base import Flag, Info, Judge, Point, require
from cdajax.kernels.judges.pooled_loops import pooled_sum
from cdajax.models import Model, Rows, Stamp, Unknowns, packed, sum_over_rows
from cdajax.models.differences import remainder_changes
from cdajax.random.noise import word_pairs
from cdajax.random.poisson import poisson_at_least
from cdajax.random.streams import substream, substreams
from cdajax.runtime.arithmetic import stored
from cdajax.runtime.arrays import Leaf

# A bound can be attained, and is itself rounded.
_SLACK = 1.001


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Thinning(Judge):
    """The tables of the thinned accept.

    Attributes
    ----------
    tickets : (T,)
        Row numbers, with T a power of two. Row i appears ``ticket_counts[i]`` times, and a heavy row never.
    packed
        The rows with their counts, as from `cdajax.models.packed.pack`.
    radii, bounds
        With r = ‖u‖ for the expansion's u, |Rᵢ(θ)| ≤ bounds[j]·(r/radii[j])ᵏ·ticket_counts[i]/T if r ≤ radii[j],
        where k is one more than its degree.
    least_rate, most_rate
        The mean number of rows to read is at least the first, which keeps the noise low. If it would exceed the second,
        or a point is beyond the last radius, all rows are read instead.
    batch_size
        The rows that a chain reads at a time.
    """

    expansion: Expansion
    tickets: Array
    ticket_counts: Array
    packed: Array | None
    radii: Array
    bounds: Array
    least_rate: Array
    most_rate: Array
    batch_size: int = field(metadata={"static": True})

    @property
    def origin(self) -> Array:  # type: ignore[override]
        return self.expansion.center

    def evaluate(self, model: Model, unknowns: Unknowns) -> Point:
        return Point(unknowns, self.expansion.loss(model, unknowns.theta))

    def weigh(self, key: Array, model: Model, old: Point, new: Point) -> tuple[Array, Info]:
        light, rows_read, broken = light_log_ratio(key, model, self, old.change, new.change)
        return old.losses - new.losses + light, Info(rows_read=rows_read, broken_bounds=broken)

    def check(self, model: Model, same: Stamp) -> Flag:
        return require(same.rows, "other rows, outcomes, offsets, columns or weights, or another family")

    def long_arrays(self) -> list[Leaf]:
        return [self.tickets, self.ticket_counts, self.packed]


def needed_rate(family: Family, thinning: Thinning, old: Array, new: Array) -> Array:
    """Return a λ with |Rᵢ(old)| + |Rᵢ(new)| ≤ λ·ticket_counts[i]/T for every light row, at two changes in θ.

    A row sees the whitened points through one unit vector e, which cannot lie along both. With r the larger radius,
    |e·u|ᵏ + |e·u′|ᵏ is at most rᵏ⁻² times the largest eigenvalue of their Gram matrix. A dispersion is a second such
    vector, which leaves only the sum of the two points' own bounds.
    """
    whitened = jnp.stack([old, new]) @ thinning.expansion.whitening.T
    squares = (whitened**2).sum(axis=1)
    shares = jnp.sqrt(squares)[:, None] / thinning.radii
    each = jnp.where(shares <= 1, thinning.bounds * shares ** (thinning.expansion.degree + 1), jnp.inf).min(axis=1)
    if family.dispersion is not None:
        return each[0] + each[1]
    spread = jnp.sqrt((squares[0] - squares[1]) ** 2 / 4 + (whitened[0] * whitened[1]).sum() ** 2)
    largest = (squares[0] + squares[1]) / 2 + spread
    return jnp.fmin(each[0] + each[1], jnp.maximum(*each) * largest / jnp.maximum(*squares))


def _batch_log_ratio(family: Family, batch: Array, own: tuple, shared: tuple[Rows, Thinning]) -> tuple[Array, Array]:
    """Return a batch's term in the log ratio, and how many of its rows changed by more than their bounds."""
    (key, old, new, rate, count), (rows, thinning) = own, shared
    num_tickets = rows.power_of_two(thinning.tickets)
    ticket_bits, keep_bits = word_pairs(substream(key, batch), thinning.batch_size, rate.dtype)
    is_spare = batch * thinning.batch_size + jnp.arange(thinning.batch_size) >= count
    places = jnp.where(is_spare, 0, ticket_bits & (num_tickets - 1))  # spare reads then stay in the cache
    index = rows.look_up(thinning.tickets, places.astype(jnp.int32)).astype(jnp.int32)
    drawn, counts = packed.read(rows, thinning.ticket_counts, thinning.packed, index)

    center, degree = thinning.expansion.center, thinning.expansion.degree
    change, rounding = remainder_changes(family, drawn, center, old, new, degree)
    bound = rate / num_tickets * counts.astype(rate.dtype)
    share, is_broken = change / bound, (jnp.abs(change) > _SLACK * bound + rounding) & ~is_spare
    forward, backward = 1 + jnp.minimum(share, 0), 1 - jnp.maximum(share, 0)
    is_dropped = keep_bits.astype(share.dtype) * 2.0**-32 >= forward
    factors = jnp.where(is_dropped | is_spare, 1, jnp.maximum(backward, 0) / forward)
    marked = stored(jnp.where(is_broken, -factors, factors))  # one array for both sums, so that rows are read once
    return jnp.log(jnp.abs(marked).prod()), jnp.signbit(marked).sum(dtype=jnp.int32)


def _full_log_ratio(family: Family, _: Array, own: tuple, shared: tuple[Rows, Thinning]) -> Array:
    rows, thinning = shared
    center, degree = thinning.expansion.center, thinning.expansion.degree

    def of_block(block: Rows, ticket_counts: Array) -> Array:
        changes, _ = remainder_changes(family, block, center, own[0], own[1], degree)
        return jnp.where(ticket_counts > 0, changes, 0).sum()

    return -sum_over_rows(of_block, rows, thinning.ticket_counts)


def light_log_ratio(key: Array, model: Model, thinning: Thinning, old: Array, new: Array) -> tuple[Array, Array, Array]:
    """Return the light rows' term in the log ratio between two changes in θ from the expansion's centre.

    With it come the number of rows read, and the number of those that broke their bounds, which should be none.
    """
    (count_key, rows_key), num_rows = substreams(key, 2), model.rows.full_length(model.rows.y)
    needed = needed_rate(model.family, thinning, old, new)
    is_thinned = needed <= thinning.most_rate
    rate, count = poisson_at_least(count_key, jnp.maximum(needed, thinning.least_rate))
    count = jnp.where(is_thinned, count, 0)

    shared = jax.tree.map(jnp.asarray, (model.rows, thinning))
    batches, own = -(-count // thinning.batch_size), (rows_key, old, new, rate, count)
    thinned, broken = pooled_sum(partial(_batch_log_ratio, model.family), batches, own, shared, most_at_once=1024)
    passes = (~is_thinned).astype(jnp.int32)
    full = pooled_sum(partial(_full_log_ratio, model.family), passes, (old, new), shared, most_at_once=1)
    heavy = thinning.expansion.rows
    return thinned + full, jnp.where(is_thinned, count + (0 if heavy is None else len(heavy.y)), num_rows), broken
