"""How far each row's predictor may rise, as a sum over its terms.

How far a point takes any row past its allowance can then be told from the effects alone, without reading a row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cdajax.calibration.curvature import SampledCurvature, Spreads, variances_about
from cdajax.models import Approximation, Model, Rows, Unknowns
from cdajax.models.host_passes import map_on_host
from cdajax.runtime.arrays import Leaf, add_up, gather
from cdajax.terms import Design, Levels, Term

# The data seldom let a fixed level expect this many events more than it does at the mode.
_MOST_FURTHER_EVENTS = 4
# A factor that overlaps other columns has uncertain levels. It is kept apart unless its rates would rise by this ratio.
_MOST_INFLATION = 2


class Allowances(NamedTuple):
    """What bounds the rise in every row's predictor, less its allowances, as θ and the effects leave `center`.

    The rise is split into what the weighted mean row sees, by `mean_row`, and *parts*: each group, some fixed factors,
    and last the rest of the design. An entry c of a part, between its `lowest` and `highest`, has the allowance
    c²·`spreads` of its level, and sees the level's change less the part's mean by `shares`. A row has `entries` of
    each part. A level's change is at `places` among the unknowns', where the place past their end is a reference
    level's. In the last part c² is the row's leverage, and the change is the length of ``whitening @`` that of θ.

    A smooth's straight part is a column of the design, and where events are few the two are far less certain than their
    sum. So such columns count with the smooth: the levels at `folded` also see ``folds @`` the change in θ.
    """

    center: Leaf
    mean_row: Leaf
    whitening: Leaf
    places: Leaf
    owners: Leaf
    shares: Leaf
    spreads: Leaf
    lowest: Leaf
    highest: Leaf
    entries: Leaf
    folded: Leaf = None
    folds: Leaf = None

    def excess(self, unknowns: Unknowns, levels: Array) -> Array:
        """Return a bound for the rows of each of `levels`, which are places in `owners` that belong to one part."""
        width, count = self.whitening.shape[1], len(self.entries)
        change = jnp.concatenate([unknowns.theta[:width], *unknowns.effects]) - self.center
        changes = jnp.append(
            gather(jnp.append(change, 0), self.places), jnp.linalg.norm(self.whitening @ change[:width])
        )
        if self.folds is not None:
            changes = changes.at[self.folded].add(self.folds @ change[:width])
        changes -= gather(add_up(self.shares * changes, self.owners, count), self.owners)
        worst = jnp.clip(changes / (2 * self.spreads), self.lowest, self.highest)
        each = worst * (changes - worst * self.spreads)
        most = jax.ops.segment_max(each, self.owners, count)
        return self.mean_row @ change + self.entries @ most + gather(each - gather(most, self.owners), levels)


class _Part(NamedTuple):
    places: np.ndarray
    shares: np.ndarray
    spreads: np.ndarray
    lowest: float = 1.0
    highest: float = 1.0
    entries: int = 1


def _with_reference(factor: Leaf) -> Leaf:
    """Return each row's level, where the reference level is the last."""
    index, has_column = factor.on_host()
    return np.where(has_column == 0, factor.count, index)


def _factors(rows: Rows, curvature: Spreads, weights: np.ndarray, steepness: float) -> dict[int, _Part]:
    """Return the terms of the design that are better bounded level by level, by their positions in it."""
    found, design, end = {}, rows.design, sum(term.count for term in (rows.design, *rows.groups))
    for position, (term, own) in enumerate(design.places()):
        is_scaled = design.scale is not None and (design.scale[own] != 1).any()
        if is_scaled or not isinstance(term, Levels) or not np.isin(term.on_host()[1], (0, 1)).all():
            continue
        totals = np.bincount(_with_reference(curvature.rows.design.terms[position]), weights, term.count + 1)
        shares = totals / totals.sum()
        usual = 2 * steepness**2 * variances_about(np.pad(curvature.covariance[own, own], (0, 1)), shares)
        most = np.log1p(_MOST_FURTHER_EVENTS * steepness**2 / np.maximum(totals, 1e-300))
        # Only where the prior bounds a level does its variance tell how far it goes.
        logs = np.where(usual * totals > 2 * _MOST_INFLATION * steepness**2, usual, np.minimum(usual, most))
        with np.errstate(over="ignore", invalid="ignore"):
            if totals @ np.exp(logs) <= _MOST_INFLATION * totals @ np.exp(np.minimum(usual, most)):
                found[position] = _Part(np.append(np.arange(end)[own], end), shares, logs / steepness)
    return found


def _fold(term: Term, design: Design, is_free: np.ndarray) -> np.ndarray:
    """Return the effects (count, p) by which `term` can stand in for those free columns that are in its span."""
    ones = np.ones(term.shape[0])
    crossed, squares = design.cross(term, ones).T, design.column_squares(ones)
    fold = np.linalg.lstsq(term.cross(term, ones), crossed, rcond=1e-12)[0]
    fold *= is_free & (np.ptp(fold, axis=0) > 1e-6) & ((crossed * fold).sum(axis=0) > (1 - 1e-10) * squares)
    return fold


def _holds(rows: Rows, group: int, fold: np.ndarray) -> bool:
    """Check on all the rows what a sample of them suggests."""
    trial = fold.any(axis=0) * np.sqrt(np.arange(2, fold.shape[1] + 2))
    return np.abs(rows.groups[group].predictor(fold @ trial) - rows.design.predictor(trial)).max() < 1e-5


class Allowed(NamedTuple):
    """The `allowances`, each row's mean predictor with its own added, and the finest partition among the parts.

    That is given as its levels' places in `Allowances.owners`, and each row's level. Failing one, the last part serves.
    """

    allowances: Allowances
    eta: np.ndarray
    strata: np.ndarray
    stratum: np.ndarray


def allow(model: Model, fit: Approximation, curvature: Spreads, steepness: float) -> Allowed:
    """Make a loss that grows like exp(`steepness`·η) into its fourth-power mean under the approximation."""
    rows, width, weights = jax.device_get(model.rows), model.width, fit.derivatives.curvature
    mean_row = curvature.transpose(weights) / weights.sum()
    factors, is_rest = _factors(rows, curvature, weights, steepness), np.ones(width, bool)
    for part in factors.values():
        is_rest[part.places[:-1]] = False
    ends, groups, folds = width + np.cumsum([term.count for term in rows.groups], dtype=int), [], {}
    for k, (term, end) in enumerate(zip(rows.groups, ends, strict=True)):
        own, (lowest, highest, entries) = slice(end - term.count, end), term.reach()
        # Only where all entries are equal does a shift of all the effects move every row alike.
        mean_row[own] *= lowest == highest
        shares, most = mean_row[own] / (mean_row[own].sum() or 1), np.inf
        if isinstance(curvature, SampledCurvature) and term.partition() is None and lowest == highest == entries == 1:
            fold = _fold(curvature.rows.groups[k], curvature.rows.design, is_rest)
            if fold.any() and _holds(rows, k, fold):
                curvature, folds[own.start - width] = curvature.folding(own, fold), fold
                is_rest &= ~fold.any(axis=0)
            most = np.log1p(_MOST_FURTHER_EVENTS * steepness**2 / (shares * weights.sum() + 1e-300)) / steepness
        spreads = np.minimum(2 * steepness * curvature.variances_about(own, shares), most)
        groups.append(_Part(np.arange(own.start, end), shares, spreads, lowest, highest, entries))

    rest = np.flatnonzero(is_rest)
    to_rest, root = np.eye(width)[rest], np.linalg.cholesky(curvature.covariance[np.ix_(rest, rest)])
    scale = to_rest.T @ root

    def of_block(some: Rows) -> list[np.ndarray]:
        leverages = some.design.spreads(scale, mean_row[:width]) ** 2
        added: Leaf = sum(term.allowances(part.spreads) for term, part in zip(some.groups, groups, strict=True))
        added += sum(part.spreads[_with_reference(some.design.terms[k])] for k, part in factors.items())
        return [some.predictor(fit.theta[:width], fit.means) + 2 * steepness * leverages + added, leverages]

    eta, leverages = map_on_host(of_block, rows, into=np.empty((2, len(rows.y))))
    last = _Part(np.zeros(0, int), np.zeros(1), np.full(1, 2 * steepness), 0.0, leverages.max() ** 0.5)
    places, shares, spreads, lows, highs, counts = zip(*groups, *factors.values(), last, strict=True)
    owners = np.repeat(np.arange(len(shares), dtype=np.int32), list(map(len, shares)))
    by_level = np.concatenate(shares), np.concatenate(spreads), np.take(lows, owners), np.take(highs, owners)
    center, whitening = np.concatenate([fit.theta[:width], *fit.means]), np.linalg.solve(root, to_rest)
    allowances = Allowances(
        center, mean_row, whitening, np.concatenate(places, dtype=np.int32), owners, *by_level, np.array(counts, float)
    )
    if folds:
        folded = np.concatenate([first + np.arange(len(fold)) for first, fold in folds.items()], dtype=np.int32)
        allowances = allowances._replace(folded=folded, folds=np.vstack(list(folds.values())))

    terms = [*rows.groups, *(rows.design.terms[position] for position in factors)]
    partitions = [(term.count, part, levels) for part, term in enumerate(terms) if (levels := term.partition())]
    if not partitions:
        return Allowed(allowances, eta, np.array([len(owners) - 1], np.int32), np.zeros(len(eta), np.int32))
    _, owner, finest = max(partitions)
    stratum = finest.on_host()[0] if owner < len(groups) else _with_reference(finest)
    return Allowed(allowances, eta, np.flatnonzero(owners == owner).astype(np.int32), stratum)
