"""A rate for each row without events, which its loss seldom exceeds, and a bound on all their ratios.

The rate is a multiple of the row's loss at its mean predictor plus an *allowance* for each term. How far a point
takes any row past its allowance can then be told from the effects alone, without reading a row.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import pdtr

from cdajax.calibration.curvature import Curvature
from cdajax.calibration.tickets import issue_tickets
from cdajax.models import Approximation, Model, Rows, Unknowns
from cdajax.runtime.arrays import Leaf, add_up, gather, host_blocks

# A higher factor keeps more rows. A lower one loses more of their information, and more steps to the correction.
FACTOR = 8.0
# A Poisson count lies within this many standard deviations of its mean, but for less than float64 can resolve.
_WIDEST = 8.5
_LEAST_RISK = 1e-3  # as a share of the mean


class Allowances(NamedTuple):
    """What bounds the rise in every row's predictor, less its allowances, as θ and the effects leave `center`.

    The rise is split into what the weighted mean row sees, by `mean_row`, and a part for each group and for the design.
    An entry c of a group, between its `lowest` and `highest`, has the allowance c²·`spreads` of its level, and sees the
    level's change less the group's mean by `shares`. The design is one more such entry, the last: there c² is the row's
    leverage, and the change is the length of ``whitening @`` the coefficients' change. A row has `entries` of each.
    """

    center: Leaf
    mean_row: Leaf
    whitening: Leaf
    owners: Leaf
    shares: Leaf
    spreads: Leaf
    lowest: Leaf
    highest: Leaf
    entries: Leaf

    def excess(self, unknowns: Unknowns, levels: Array) -> Array:
        """Return a bound for the rows of each of `levels`, which are places in `owners` that belong to one term."""
        width, count = len(self.whitening), len(self.entries)
        change = jnp.concatenate([unknowns.theta[:width], *unknowns.effects]) - self.center
        changes = jnp.append(change[width:], jnp.linalg.norm(self.whitening @ change[:width]))
        changes -= gather(add_up(self.shares * changes, self.owners, count), self.owners)
        worst = jnp.clip(changes / (2 * self.spreads), self.lowest, self.highest)
        each = worst * (changes - worst * self.spreads)
        most = jax.ops.segment_max(each, self.owners, count)
        return self.mean_row @ change + self.entries @ most + gather(each - gather(most, self.owners), levels)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Envelope:
    """The `heavy` rows, which every step keeps, and the rates of the others, which are *light*.

    Attributes
    ----------
    tickets, ticket_counts, worth
        As from `issue_tickets`, with a power of two of them. A light row's rate is its count times the `worth`.
    strata, edges
        The tickets are sorted by the levels of one term, so that each level can have a bound of its own. These are the
        levels' places among the `allowances`, and the tickets at which they begin and end.
    chances, capacity
        The Poisson distribution function with the sum of the rates as its mean, at the last counts up to `capacity`.
    factor, growth
        No light row's loss over its rate exceeds exp(`growth` × the `allowances`' excess, if positive)/`factor`.
    """

    heavy: Leaf
    tickets: Leaf
    ticket_counts: Leaf
    worth: Leaf
    strata: Leaf
    edges: Leaf
    chances: Leaf
    allowances: Allowances
    factor: Leaf
    growth: Leaf
    capacity: int = field(metadata={"static": True})

    def look_up(self, rows: Rows, places: Array) -> tuple[Array, Array]:
        """Return the rows that hold the tickets at `places`, and their rates."""
        index = rows.look_up(self.tickets, places.astype(jnp.int32)).astype(jnp.int32)
        return index, self.worth * rows.look_up(self.ticket_counts, index)

    @property
    def num_kept(self) -> int:
        return len(self.heavy) + self.capacity

    def largest_ratios(self, unknowns: Unknowns) -> Array:
        """Return for each stratum a bound on its light rows' losses over their rates."""
        return jnp.exp(self.growth * jnp.maximum(self.allowances.excess(unknowns, self.strata), 0)) / self.factor


def _allow(model: Model, fit: Approximation, curvature: Curvature, steepness: float) -> tuple[Allowances, np.ndarray]:
    """Return the allowances, and each row's mean predictor with its own added.

    They make a loss that grows like exp(`steepness`·η) into its fourth-power mean under the approximation.
    """
    rows, width = jax.device_get(model.rows), len(model.names)
    mean_row = curvature.transpose(fit.derivatives.curvature) / fit.derivatives.curvature.sum()
    ends, parts = width + np.cumsum([term.count for term in rows.groups], dtype=int), []
    for term, end in zip(rows.groups, ends, strict=True):
        own, values = slice(end - term.count, end), term.entries()[1]
        # Only where all entries are equal does a shift of all the effects move every row alike.
        mean_row[own] *= values.min() == values.max()
        shares = mean_row[own] / (mean_row[own].sum() or 1)
        spreads = 2 * steepness * curvature.variances_about(own, shares)
        parts.append((shares, spreads, values.min(), values.max(), values.shape[1]))

    root, eta, most = np.linalg.cholesky(curvature.covariance[:width, :width]), np.empty(len(rows.y)), 0.0
    for block in host_blocks(rows.design):
        some = rows.take(block)
        whitened = some.design.predictor(root) - mean_row[:width] @ root
        leverages = np.einsum("ij,ij->i", whitened, whitened)
        of_groups = sum(term.variances(part[1]) for term, part in zip(some.groups, parts, strict=True))
        eta[block] = some.predictor(fit.theta[:width], fit.means) + 2 * steepness * leverages + of_groups
        most = max(most, leverages.max())

    shares, spreads, lowest, highest, entries = zip(*parts, ([0.0], [2 * steepness], 0, most**0.5, 1), strict=True)
    owners = np.repeat(np.arange(len(shares), dtype=np.int32), list(map(len, shares)))
    by_level = np.concatenate(shares), np.concatenate(spreads), np.array(lowest)[owners], np.array(highest)[owners]
    center = np.concatenate([fit.theta[:width], *fit.means])
    return Allowances(center, mean_row, np.linalg.inv(root), owners, *by_level, np.array(entries, float)), eta


def _stratify(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of the finest partition's levels, and each row's level. Failing one, the design serves."""
    first = sum(term.count for term in model.groups)
    for term in reversed(model.groups):
        first -= term.count
        if levels := term.partition():
            return first + np.arange(term.count, dtype=np.int32), levels.on_host()[0]
    return np.array([sum(term.count for term in model.groups)], np.int32), np.zeros(len(model.rows.y), np.int32)


def build_envelope(model: Model, fit: Approximation, curvature: Curvature, factor: float = FACTOR) -> Envelope | None:
    """Return the envelope around `fit`, or None if no row is light."""
    y, size, bound = np.asarray(model.rows.y), np.asarray(model.rows.size), model.family.log_risk_bound
    assert bound is not None
    mean = (y.sum() + 0.5) / (size.sum() + 1)
    # The bound is concave, so its slope just before a predictor is at least its slope at any higher one.
    points = np.array([model.family.predictor(mean), model.family.predictor(_LEAST_RISK * mean)])
    steepness, growth = (bound(points) - bound(points - 0.01)) / 0.01
    allowances, eta = _allow(model, fit, curvature, steepness)
    with np.errstate(over="ignore", invalid="ignore"):
        rates = factor * size * np.exp(bound(np.maximum(eta, points[1])))
    is_light = (y == 0) & (rates < 1)
    if not is_light.any():
        return None

    # Each row has a ticket to spare, so more of them than this would keep few rows less.
    num_tickets = 2 ** math.ceil(math.log2(max(3 * len(y), min(8 * len(y), 2**23))))
    strata, stratum = _stratify(model)
    order = np.argsort(stratum.astype(np.min_scalar_type(len(strata))), kind="stable").astype(np.int32)
    tickets, sorted_counts, worth = issue_tickets(np.where(is_light, rates, 0)[order], is_light[order], num_tickets)
    counts = np.empty_like(sorted_counts)
    counts[order] = sorted_counts
    for block in host_blocks(tickets[:, None]):
        tickets[block] = order[tickets[block]]

    total = worth * num_tickets
    capacity = math.ceil(total + _WIDEST * total**0.5 + 2 * _WIDEST)
    return Envelope(
        heavy=np.flatnonzero(~is_light).astype(np.int32),
        tickets=tickets,
        ticket_counts=counts,
        worth=np.float64(worth),
        strata=strata,
        edges=np.append(0, np.bincount(stratum, counts, len(strata)).cumsum()).astype(np.uint32),
        chances=pdtr(np.arange(max(math.floor(total - _WIDEST * total**0.5), 0), capacity), total),
        allowances=allowances,
        factor=np.float64(factor),
        growth=growth,
        capacity=capacity,
    )
