"""A rate for each row without events, which its loss seldom exceeds, and a bound on all their ratios.

The rate is a multiple of the row's loss at its mean predictor plus its `cdajax.calibration.allowances`.
"""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import pdtr

from cdajax.calibration.allowances import Allowances, allow
from cdajax.calibration.curvature import Spreads
from cdajax.calibration.tickets import issue_tickets
from cdajax.models import Approximation, Model, Rows, Unknowns, packed
from cdajax.random.poisson import room_for
from cdajax.runtime.arithmetic import stored
from cdajax.runtime.arrays import Leaf, host_blocks

# A higher factor keeps more rows. A lower one loses more of their information, and more steps to the correction.
FACTOR = 6.0
# With no bound the correction reads every row, so a step may as well keep about this share of them. It needs them too:
# a shrunk coefficient has a far longer tail than the approximation gives it.
_UNBOUNDED_SHARE = 1 / 12
_LEAST_RISK = 1e-3  # as a share of the mean


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Envelope:
    """The `heavy` rows, which every step keeps, and the rates of the others, which are *light*.

    Attributes
    ----------
    tickets, ticket_counts, worth
        As from `issue_tickets`, with a power of two of them. A light row's rate is its count times the `worth`.
    packed
        The rows with their counts, as from `cdajax.models.packed.pack`.
    strata, edges
        The tickets are sorted by the levels of one term, so that each level can have a bound of its own. These are the
        levels' places among the `allowances`, and the tickets at which they begin and end.
    chances, capacity
        The Poisson distribution function with the sum of the rates as its mean, at the last counts up to `capacity`.
    factor, growth
        No light row's loss over its rate exceeds exp(`growth` × the `allowances`' excess, if positive)/`factor`.
        Under other offsets, or with shrunk columns, there is no such bound, and `factor` is None.
    """

    heavy: Leaf
    tickets: Leaf
    ticket_counts: Leaf
    worth: Leaf
    packed: Leaf
    strata: Leaf
    edges: Leaf
    chances: Leaf
    allowances: Allowances
    factor: Leaf
    growth: Leaf
    capacity: int = field(metadata={"static": True})

    def holders(self, rows: Rows, places: Array) -> Array:
        """Return the positions of the rows that hold the tickets at `places`."""
        return rows.look_up(self.tickets, stored(places.astype(jnp.int32))).astype(jnp.int32)

    def read(self, rows: Rows, index: Array) -> tuple[Rows, Array]:
        """Return the rows at `index` and their rates. A heavy row's is zero."""
        taken, counts = packed.read(rows, self.ticket_counts, self.packed, index)
        return taken, self.worth * counts

    @property
    def num_kept(self) -> int:
        return len(self.heavy) + self.capacity

    def largest_ratios(self, unknowns: Unknowns) -> Array:
        """Return for each stratum a bound on its light rows' losses over their rates."""
        return jnp.exp(self.growth * jnp.maximum(self.allowances.excess(unknowns, self.strata), 0)) / self.factor


def build_envelope(model: Model, fit: Approximation, curvature: Spreads, factor: float = FACTOR) -> Envelope | None:
    """Return the envelope around `fit`, or None if no row is light."""
    y, size, bound = np.asarray(model.rows.y), np.asarray(model.rows.size), model.family.log_risk_bound
    assert bound is not None
    mean = (y.sum() + 0.5) / (size.sum() + 1)
    # The bound is concave, so its slope just before a predictor is at least its slope at any higher one.
    points = np.array([model.family.predictor(mean), model.family.predictor(_LEAST_RISK * mean)])
    steepness, growth = (bound(points) - bound(points - 0.01)) / 0.01
    allowances, eta, strata, stratum = allow(model, fit, curvature, steepness)
    is_bounded = all(term.is_bounded for term in model.groups)
    factor = factor if is_bounded else max(2 * factor, _UNBOUNDED_SHARE * len(y) / max(y.sum(), 1))
    with np.errstate(over="ignore", invalid="ignore"):
        rates = factor * size * np.exp(bound(np.maximum(eta, points[1])))
    is_light = (y == 0) & (rates < 1)
    if not is_light.any():
        return None

    # Each row has a ticket to spare, so more of them than this would keep few rows less.
    num_tickets = 2 ** math.ceil(math.log2(max(3 * len(y), min(8 * len(y), 2**23))))
    order = np.argsort(stratum.astype(np.min_scalar_type(len(strata))), kind="stable").astype(np.int32)
    tickets, sorted_counts, worth = issue_tickets(np.where(is_light, rates, 0)[order], is_light[order], num_tickets)
    counts = np.empty_like(sorted_counts)
    counts[order] = sorted_counts
    for block in host_blocks(tickets[:, None]):
        tickets[block] = order[tickets[block]]

    total = worth * num_tickets
    capacity = math.ceil(room_for(total))
    return Envelope(
        heavy=np.flatnonzero(~is_light).astype(np.int32),
        tickets=tickets,
        ticket_counts=counts,
        worth=np.float64(worth),
        packed=packed.pack(jax.device_get(model.rows), counts, total),
        strata=strata,
        edges=np.append(0, np.bincount(stratum, counts, len(strata)).cumsum()).astype(np.uint32),
        chances=pdtr(np.arange(max(math.floor(2 * total - capacity), 0), capacity), total),
        allowances=allowances,
        factor=np.float64(factor) if is_bounded else None,
        growth=growth,
        capacity=capacity,
    )
