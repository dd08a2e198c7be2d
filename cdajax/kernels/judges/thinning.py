"""The exact accept that reads a few rows.

The loss is an `Expansion` plus the remainders Rᵢ of the *light* rows, those it does not keep. A Poisson number of
light rows is read, each at a rate λᵢ ≥ |Rᵢ(new) − Rᵢ(old)|, and thinned. The counts that survive are auxiliary
variables whose normalising constants cancel the unread rows. The rates are symmetric in the two points, so the chain
is exact.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cdajax.calibration.expansion import Expansion
from cdajax.families.base import Family
from cdajax.kernels.base import Flag, Info, Judge, Point, require
from cdajax.kernels.judges.all_rows import OnePass
from cdajax.kernels.judges.pooled_loops import pooled_sum
from cdajax.kernels.judges.rare_work import if_due
from cdajax.models import Model, Rows, Stamp, Unknowns, packed, sum_over_rows
from cdajax.models.differences import remainder_changes
from cdajax.random.noise import word_pairs
from cdajax.random.poisson import poisson_at_least, poisson_places, rates_within, room_for
from cdajax.random.streams import substream, substreams
from cdajax.runtime.arithmetic import stored
from cdajax.runtime.arrays import Leaf
from cdajax.runtime.platforms import Fixed, in_form, on_accelerator
from cdajax.runtime.products import entries, is_written_out, short_sum, times

# A bound can be attained, and is itself rounded.
_SLACK = 1.001
_ROOM_RATES = 64, 10_000
# An accelerator reads this many rows in order for the cost of one at random.
_RANDOM_READ_COST = 8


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
    capacity
        Once settled: the rows that each chain of a narrow model has room for on an accelerator, where it has no loop.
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
    capacity: Fixed | None = None

    @property
    def origin(self) -> Array:  # type: ignore[override]
        return self.expansion.center

    def _stand_in(self, model: Model) -> Judge | None:
        """On an accelerator, a small table is read whole for less than the `capacity` costs."""
        is_small = model.rows.full_length(model.rows.y) <= _RANDOM_READ_COST * (self.capacity or 0)
        return OnePass(self.origin) if is_small and on_accelerator() else None

    def evaluate(self, model: Model, unknowns: Unknowns) -> Point:
        if stand_in := self._stand_in(model):
            return stand_in.evaluate(model, unknowns)
        return Point(unknowns, self.expansion.loss(model, unknowns.theta))

    def weigh(self, key: Array, model: Model, old: Point, new: Point) -> tuple[Array, Info]:
        if stand_in := self._stand_in(model):
            return stand_in.weigh(key, model, old, new)
        light, rows_read, broken = light_log_ratio(key, model, self, old.change, new.change)
        return old.losses - new.losses + light, Info(rows_read=rows_read, broken_bounds=broken)

    def check(self, model: Model, same: Stamp) -> Flag:
        return require(same.rows, "other rows, outcomes, offsets, columns or weights, or another family")

    def settled(self) -> "Thinning":
        """The third ball holds all but 10⁻⁵ of a normal. A skewed posterior needs more than its rate."""
        radii, bounds = np.asarray(self.radii), np.asarray(self.bounds)
        rate = np.clip(max(3 * bounds[min(2, len(radii) - 1)], 1.2 * float(self.least_rate)), *_ROOM_RATES)
        return replace(self, capacity=Fixed(2 ** math.ceil(math.log2(room_for(rate)))))

    def long_arrays(self) -> list[Leaf]:
        return [self.tickets, self.ticket_counts, self.packed]


def needed_rate(family: Family, thinning: Thinning, old: Array, new: Array) -> Array:
    """Return a λ with |Rᵢ(old)| + |Rᵢ(new)| ≤ λ·ticket_counts[i]/T for every light row, at two changes in θ.

    A row sees the whitened points through one unit vector e, which cannot lie along both. With r the larger radius,
    |e·u|ᵏ + |e·u′|ᵏ is at most rᵏ⁻² times the largest eigenvalue of their Gram matrix. A dispersion is a second such
    vector, which leaves only the sum of the two points' own bounds.
    """
    whitening, radii, bounds = thinning.expansion.whitening, thinning.radii, thinning.bounds

    def rates(square: Array, radius: Array, bound: Array) -> Array:
        share = jnp.sqrt(square) / radius
        return jnp.where(share <= 1, bound * share ** (thinning.expansion.degree + 1), jnp.inf)

    if on_accelerator():  # number by number it is one kernel there, and on a CPU a dozen
        first, second = times(whitening, old), times(whitening, new)
        squares: Leaf = short_sum(first**2), short_sum(second**2)
        each: Leaf = [reduce(jnp.minimum, map(partial(rates, own), entries(radii), entries(bounds))) for own in squares]
    else:
        first, second = whitened = jnp.stack([old, new]) @ whitening.T
        squares = (whitened**2).sum(axis=1)
        each = rates(squares[:, None], radii, bounds).min(axis=1)
    if family.dispersion is not None:
        return each[0] + each[1]
    spread = jnp.sqrt((squares[0] - squares[1]) ** 2 / 4 + short_sum(first * second) ** 2)
    largest = (squares[0] + squares[1]) / 2 + spread
    return jnp.fmin(each[0] + each[1], jnp.maximum(*each) * largest / jnp.maximum(*squares))


def _drawn_log_ratio(family: Family, is_spare: Array, own: tuple, shared: tuple[Rows, Thinning]) -> tuple[Array, ...]:
    """Draw the rows that are not spare. Return their log ratio, how many broke a bound, and how many there are."""
    (key, old, new, rate), (rows, thinning) = own, shared
    num_tickets = rows.power_of_two(thinning.tickets)
    ticket_bits, keep_bits = word_pairs(key, len(is_spare), rate.dtype)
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
    if on_accelerator():  # one sum is one kernel
        terms = jnp.log(factors), jnp.int32(is_broken), jnp.int32(~is_spare)
        return lax.reduce(
            terms, tuple(np.zeros((), term.dtype) for term in terms), lambda a, b: tuple(map(lax.add, a, b)), [0]
        )
    marked = stored(jnp.where(is_broken, -factors, factors))  # one array for both sums, so that rows are read once
    return jnp.log(jnp.abs(marked).prod()), jnp.signbit(marked).sum(dtype=jnp.int32), (~is_spare).sum(dtype=jnp.int32)


def _batch_log_ratio(family: Family, batch: Array, own: tuple, shared: tuple[Rows, Thinning]) -> tuple[Array, ...]:
    (key, *points, count), size = own, shared[1].batch_size
    return _drawn_log_ratio(family, batch * size + jnp.arange(size) >= count, (substream(key, batch), *points), shared)[
        :2
    ]


def _full_log_ratio(family: Family, own: tuple, shared: tuple[Rows, Thinning], *, in_blocks: bool) -> Array:
    rows, thinning = shared
    center, degree = thinning.expansion.center, thinning.expansion.degree

    def of_block(block: Rows, ticket_counts: Array) -> Array:
        changes, _ = remainder_changes(family, block, center, own[0], own[1], degree)
        return jnp.where(ticket_counts > 0, changes, 0).sum()

    return -sum_over_rows(of_block, rows, thinning.ticket_counts, in_blocks=in_blocks)


def _in_loops(key: Array, family: Family, shared: tuple[Rows, Thinning], old: Array, new: Array) -> tuple[Array, ...]:
    """Return the log ratio, whether it is thinned, and how many rows were drawn and broke their bounds."""
    (count_key, rows_key), thinning = substreams(key, 2), shared[1]
    needed = needed_rate(family, thinning, old, new)
    is_thinned = needed <= thinning.most_rate
    rate, count = poisson_at_least(count_key, jnp.maximum(needed, thinning.least_rate))
    count = jnp.where(is_thinned, count, 0)

    def read_all(_: Array, own: tuple, shared: tuple[Rows, Thinning]) -> Array:
        return _full_log_ratio(family, own, shared, in_blocks=True)

    batches, own = -(-count // thinning.batch_size), (rows_key, old, new, rate, count)
    thinned, broken = pooled_sum(partial(_batch_log_ratio, family), batches, own, shared, most_at_once=1024)
    full = pooled_sum(read_all, (~is_thinned).astype(jnp.int32), (old, new), shared, most_at_once=1)
    return thinned + full, is_thinned, count, broken


def _in_fixed_work(
    key: Array, family: Family, shared: tuple[Rows, Thinning], old: Array, new: Array
) -> tuple[Array, ...]:
    """Do `_in_loops` within the `capacity`. A chain whose rate is too high for that reads all rows."""
    (count_key, rows_key), thinning = substreams(key, 2), shared[1]
    read_all, capacity = in_form(partial(_full_log_ratio, family, in_blocks=False), True), int(thinning.capacity or 0)
    needed = needed_rate(family, thinning, old, new)
    is_thinned = needed <= rates_within(capacity).tolist()[-1]
    rate, is_drawn = poisson_places(count_key, jnp.maximum(needed, thinning.least_rate), capacity)
    thinned, broken, count = _drawn_log_ratio(family, ~(is_drawn & is_thinned), (rows_key, old, new, rate), shared)
    return if_due(read_all, ~is_thinned, thinned, (old, new), shared), is_thinned, count, broken


def light_log_ratio(key: Array, model: Model, thinning: Thinning, old: Array, new: Array) -> tuple[Array, Array, Array]:
    """Return the light rows' term in the log ratio between two changes in θ from the expansion's centre.

    With it come the number of rows read, and the number of those that broke their bounds, which should be none.
    """
    weigh = _in_fixed_work if thinning.capacity and is_written_out(len(old)) else _in_loops
    shared, heavy = jax.tree.map(jnp.asarray, (model.rows, thinning)), thinning.expansion.rows
    log_ratio, is_thinned, count, broken = weigh(key, model.family, shared, old, new)
    count += 0 if heavy is None else len(heavy.y)
    return log_ratio, jnp.where(is_thinned, count, model.rows.full_length(model.rows.y)), broken
