"""The correction that ends a move on a sample of the rows; see `cdajax.kernels.moves.subsampled`.

Each light row makes a Metropolis test of its own on exp(−m·r). That is to veto the move at the rate m·(the rise in r),
so where a bound on r makes it cheaper than a full pass, the vetoes are drawn by thinning.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cdajax.calibration.envelope import Envelope
from cdajax.families.base import Family
from cdajax.kernels.judges.pooled_loops import pooled_sum
from cdajax.models import Model, Rows, Unknowns, sum_over_rows
from cdajax.random.noise import open_uniform, word_pairs
from cdajax.random.poisson import RATES, poisson_at_least
from cdajax.random.streams import branch
from cdajax.runtime.arrays import gather

_BATCH = 512
_COUNTS = 16  # the number of rows to read is a sum of this many, each within the tables of `poisson_at_least`
# A row picked at random costs as much as this many that are read in order.
_RANDOM_READ_COST = 4
_SLACK = 1.001  # a bound can be attained, and is itself rounded


def shortfall(ratio: Array) -> Array:
    beyond = jnp.maximum(ratio - 0.5, 0)
    return beyond + jnp.expm1(-2 * beyond) / 2


def _rises(family: Family, rows: Rows, rates: Array, old: Unknowns, new: Unknowns) -> Array:
    """Return by how much the shortfalls of light `rows` rise."""

    def at(unknowns: Unknowns) -> Array:
        coefficients, extra = jnp.split(unknowns.theta, [rows.design.count])
        eta = rows.predictor(coefficients, unknowns.effects)
        return shortfall(family.loss(eta, jnp.zeros_like(eta), rows.size, *extra) / rates)

    return at(new) - at(old)


def _words_per_ticket(envelope: Envelope) -> Array:
    """Share out the 32-bit words equally among each stratum's tickets. Those left over draw nothing."""
    return np.uint32(2**32 - 1) // jnp.maximum(jnp.diff(envelope.edges), 1)


def _batch_vetoes(family: Family, batch: Array, own: tuple, shared: tuple[Rows, Envelope]) -> tuple[Array, Array]:
    """Return how many of a batch's rows reject the move, and how many rose by more than their bounds."""
    (key, old, new, bounds, totals, count), (rows, envelope) = own, shared
    choices, thresholds = open_uniform(branch(key, 2 * batch), (2, _BATCH), bounds.dtype)
    strata = jnp.searchsorted(totals[:-1], choices * totals[-1], side="right")
    ticket_bits, _ = word_pairs(branch(key, 2 * batch + 1), _BATCH, bounds.dtype)
    places = gather(envelope.edges, strata) + ticket_bits // gather(_words_per_ticket(envelope), strata)
    is_drawn = (batch * _BATCH + jnp.arange(_BATCH) < count) & (places < gather(envelope.edges, strata + 1))

    drawn, rates = envelope.read(rows, envelope.holders(rows, jnp.where(is_drawn, places, 0)))
    rises, bounds = jnp.where(is_drawn, _rises(family, drawn, rates, old, new), 0), gather(bounds, strata)
    return (~(rises <= bounds * thresholds)).sum(dtype=jnp.int32), (rises > _SLACK * bounds).sum(dtype=jnp.int32)


def _total_rise(family: Family, _: Array, own: tuple, shared: tuple[Rows, Envelope]) -> Array:
    rows, envelope = shared

    def of_block(block: Rows, ticket_counts: Array) -> Array:
        rates = envelope.worth * ticket_counts
        return jnp.where(ticket_counts > 0, rates * jnp.maximum(_rises(family, block, rates, *own), 0), 0).sum()

    return sum_over_rows(of_block, rows, envelope.ticket_counts)


def correct(
    key: Array, model: Model, envelope: Envelope, old: Unknowns, new: Unknowns, has_moved: Array
) -> tuple[Array, Array, Array]:
    """Return the chance that no row vetoes, which is 0 or 1 if the vetoes were drawn.

    With it come the number of rows read, and the number of those that broke their bounds, which should be none.
    """
    rows, envelope = shared = jax.tree.map(jnp.asarray, (model.rows, envelope))
    bounds = jnp.where(has_moved & (jnp.diff(envelope.edges) > 0), shortfall(envelope.largest_ratios(new)), 0)
    totals = jnp.cumsum(bounds * envelope.worth * 2.0**32 / _words_per_ticket(envelope))
    needed, num_rows = totals[-1], rows.full_length(rows.y)
    is_thinned = needed <= min(num_rows / _RANDOM_READ_COST + _BATCH, _COUNTS * RATES[-1])
    keys = jax.vmap(partial(branch, branch(key, 0)))(jnp.arange(_COUNTS))
    rates, counts = jax.vmap(poisson_at_least, (0, None))(keys, needed / _COUNTS)
    count = jnp.where(is_thinned & (needed > 0), counts.sum(dtype=jnp.int32), 0)

    own, batches = (branch(key, 1), old, new, bounds / needed * rates.sum(), totals, count), -(-count // _BATCH)
    vetoes, broken = pooled_sum(partial(_batch_vetoes, model.family), batches, own, shared, most_at_once=256)
    passes = (~is_thinned).astype(jnp.int32)
    rise = pooled_sum(partial(_total_rise, model.family), passes, (old, new), shared, most_at_once=1)
    return jnp.nan_to_num(jnp.exp(-rise)) * (vetoes == 0), jnp.where(is_thinned, count, num_rows), broken
