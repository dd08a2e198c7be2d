"""The correction that ends a move on a sample of the rows; see `cdajax.kernels.moves.subsampled`.

Each light row makes a Metropolis test of its own on exp(−m·r). That is to veto the move at the rate m·(the rise in r),
so where a bound on r makes it cheaper than a full pass, the vetoes are drawn by thinning. With no bound at all, the
rows make one test together.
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
from cdajax.runtime.arithmetic import stored
from cdajax.runtime.arrays import gather
from cdajax.runtime.platforms import on_accelerator

_BATCH, _USUAL_BATCHES = 512, 3
_COUNTS = 16  # the number of rows to read is a sum of this many, each within the tables of `poisson_at_least`
# A row picked at random costs as much as this many that are read in order.
_RANDOM_READ_COST = 2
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


def _veto_rate(is_counted: Array, rates: Array, rises: Array) -> Array:
    return jnp.where(is_counted, rates * jnp.maximum(rises, 0), 0).sum()


def _words_per_ticket(envelope: Envelope) -> Array:
    """Share out the 32-bit words equally among each stratum's tickets. Those left over draw nothing."""
    return np.uint32(2**32 - 1) // jnp.maximum(jnp.diff(envelope.edges), 1)


def _read_batch(family: Family, batch: Array, own: tuple, shared: tuple[Rows, Envelope]) -> tuple[Array, Array, Array]:
    """Read rows at random if the test `is_thinned`, and otherwise in order.

    Return how many of the first kind veto, how many of them rose by more than their bounds, and the rate at which
    those of the second kind veto.
    """
    (key, old, new, bounds, totals, count, is_thinned), (rows, envelope) = own, shared
    choices, thresholds = open_uniform(branch(key, 2 * batch), (2, _BATCH), bounds.dtype)
    method = "scan_unrolled" if on_accelerator() else "scan"
    strata = jnp.searchsorted(totals[:-1], choices * totals[-1], side="right", method=method)
    ticket_bits, _ = word_pairs(branch(key, 2 * batch + 1), _BATCH, bounds.dtype)
    places = gather(envelope.edges, strata) + ticket_bits // gather(_words_per_ticket(envelope), strata)
    numbers = batch * _BATCH + jnp.arange(_BATCH, dtype=jnp.int32)
    is_drawn = is_thinned & (numbers < count) & (places < gather(envelope.edges, strata + 1))
    is_next = ~is_thinned & (numbers < count)

    read, rates = envelope.read(
        rows, jnp.where(is_next, numbers, envelope.holders(rows, jnp.where(is_drawn, places, 0)))
    )
    rises, bounds = stored(_rises(family, read, rates, old, new)), gather(bounds, strata)
    vetoes, broken = is_drawn & ~(rises <= bounds * thresholds), is_drawn & (rises > _SLACK * bounds)
    rate = _veto_rate(is_next & (rates > 0), rates, rises)
    return vetoes.sum(dtype=jnp.int32), broken.sum(dtype=jnp.int32), rate


def _total_rate(model: Model, envelope: Envelope, old: Unknowns, new: Unknowns) -> Array:
    """Return the rate for one test of all the rows together, in which a fall makes up for a rise."""

    def of_block(block: Rows, ticket_counts: Array) -> Array:
        rates = envelope.worth * ticket_counts
        return jnp.where(rates > 0, rates * _rises(model.family, block, rates, old, new), 0).sum()

    return jnp.maximum(sum_over_rows(of_block, model.rows, envelope.ticket_counts), 0)


def correct(
    key: Array, model: Model, envelope: Envelope, old: Unknowns, new: Unknowns, has_moved: Array
) -> tuple[Array, Array, Array]:
    """Return the chance that no row vetoes, which is 0 or 1 if the vetoes were drawn.

    With it come the number of rows read, and the number of those that broke their bounds, which should be none.
    """
    num_rows = model.rows.full_length(model.rows.y)
    if envelope.factor is None:  # with no bound every step reads all rows, so the pass is worth a program of its own
        return jnp.nan_to_num(jnp.exp(-_total_rate(model, envelope, old, new))), jnp.int32(num_rows), jnp.int32(0)
    shared = jax.tree.map(jnp.asarray, (model.rows, envelope))
    envelope = shared[1]
    bounds = jnp.where(has_moved & (jnp.diff(envelope.edges) > 0), shortfall(envelope.largest_ratios(new)), 0)
    totals = jnp.cumsum(bounds * envelope.worth * 2.0**32 / _words_per_ticket(envelope))
    needed = totals[-1]
    is_thinned = needed <= min(num_rows / _RANDOM_READ_COST + _BATCH, _COUNTS * RATES[-1])
    keys = jax.vmap(partial(branch, branch(key, 0)))(jnp.arange(_COUNTS))
    rates, counts = jax.vmap(poisson_at_least, (0, None))(keys, needed / _COUNTS)
    count = jnp.where(is_thinned, jnp.where(needed > 0, counts.sum(dtype=jnp.int32), 0), num_rows)

    own = branch(key, 1), old, new, bounds / needed * rates.sum(), totals, count, is_thinned
    vetoes, broken, rate = pooled_sum(
        partial(_read_batch, model.family), -(-count // _BATCH), own, shared, most_at_once=256, usual=_USUAL_BATCHES
    )
    return jnp.nan_to_num(jnp.exp(-rate)) * (vetoes == 0), count, broken
