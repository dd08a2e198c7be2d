"""Coordinates in which the posterior of a model with many terms is nearly standard normal.

The coefficients and each group's effects form *blocks*, in a fixed order. A block is normal given the earlier ones,
with the later ones integrated out. In the eigenvectors of its information, a standard deviation then changes only a
diagonal, so nothing is factorised while sampling. Any frame gives the exact posterior.

The *head* and the *tail* are as in `cdajax.calibration.curvature`.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.linalg import block_diag

from cdajax.calibration.curvature import Curvature
from cdajax.calibration.stacked import Stacked
from cdajax.models import Approximation, Model, Rows, Unknowns
from cdajax.models.approximation.blocks.columns import FEW_LEVELS
from cdajax.models.approximation.elimination import solve
from cdajax.runtime.arithmetic import inverse_root
from cdajax.runtime.arrays import Leaf, add_up, gather, namespace

# A turn of a loop, and a chunk's sums, cost as much as this many entries of a matrix.
_TURN_COST, _CHUNK_COST = 4000, 200
_MOST_BANDS = 4


class Band(NamedTuple):
    """A run of S places in the head: one block, or several small ones that a loop takes a chunk at a time.

    By `links` (turns, S/turns, C), their pulls fall as the head's first C places rise. `rotation` (S, S) turns them
    from eigenvectors into effects, and is None for a block whose information is diagonal.
    """

    links: Leaf
    rotation: Leaf | None

    @property
    def size(self) -> int:
        return self.links.shape[0] * self.links.shape[1]

    def values(self, earlier: Array, center: Array, alone: Array, variances: Array) -> Array:
        """Return `alone` less `variances` times the falls, given how far the `earlier` bands are from their centre."""
        turns, length, reach = self.links.shape
        if turns == 1:
            return alone - variances * (self.links[0] @ earlier) if reach else alone

        def next_chunk(changes: Array, chunk: tuple) -> tuple[Array, Array]:
            first, links, center, alone, variances = chunk
            values = alone - variances * (links @ changes)
            return lax.dynamic_update_slice(changes, values - center, [first]), values

        parts = (part.reshape(turns, length) for part in (center, alone, variances))
        chunks = len(earlier) + length * np.arange(turns), self.links, *parts
        return lax.scan(next_chunk, jnp.pad(earlier, (0, self.size)), chunks)[1].ravel()


class Frame(NamedTuple):
    """A map from a vector of scores, the hyperparameters' and then the blocks', to the unknowns.

    The log dispersion, if any, is `hyper_scale` × its score. A σ is its knee times |sinh| of the same. So it is on the
    log scale where the data can tell it from zero, and otherwise passes through zero, with no long tail to cross. The
    density is even in that score, so a move that is reversible in the scores stays so when the sign is dropped.

    The blocks are laid out in *chunks* of B places, with no two blocks in one chunk. First come the head's, in a few
    `bands`, and then the T terms of the tail, in equal numbers of chunks. A place has the precision `information`,
    plus 1/σ² if it `is_effect`.

    Attributes
    ----------
    owners : (chunks,)
        Each chunk's group, where it has one.
    is_effect, information, pull : (chunks, B)
        A place's mean is its pull over its precision: in the head if earlier places are at their `center`, and in the
        tail if the rows' predictors are zero so far.
    weights, rows : (n, T)
        By how much a pull of the tail falls as its rows' predictors rise. The rows are the model's, unless given.
    places
        Where the coefficients and the effects are, once the bands are rotated.
    level_information, freedom, drifts : (chunks, B), (groups,), (groups, chunks × B)
        A wider σ spreads the predictors, which raises the mean of a rare outcome, so other effects must fall. The
        spread is measured by Σ i/(i + 1/σ²) over the levels' own information i. For each unit by which that exceeds
        `freedom`, the pulls rise by the group's drift.
    """

    hyper_scale: Leaf
    knees: Leaf
    owners: Leaf
    is_effect: Leaf
    information: Leaf
    pull: Leaf
    center: Leaf
    bands: tuple[Band, ...]
    weights: Leaf
    rows: Rows | None
    places: Leaf
    level_information: Leaf
    freedom: Leaf
    drifts: Leaf

    def spans(self) -> list[tuple[Band, slice]]:
        ends = itertools.accumulate(band.size for band in self.bands)
        return [(band, slice(end - band.size, end)) for band, end in zip(self.bands, ends, strict=True)]

    def stacked(self, model: Model) -> Stacked:
        return Stacked.of(self.rows or model.rows, self.weights)

    def unscaled(self, hypers: Leaf) -> Leaf:
        """Return the scores of the log dispersion and the log σ, on the last axis, were `hyper_scale` 1."""
        xp, count = namespace(hypers), hypers.shape[-1] - len(self.knees)
        return xp.concatenate([hypers[..., :count], xp.arcsinh(xp.exp(hypers[..., count:]) / self.knees)], axis=-1)

    def fitted_to(self, model: Model, hypers: np.ndarray) -> "Frame":
        """Return the frame with the spread of some draws of the log dispersion and the log σ."""
        found = self.unscaled(hypers).std(axis=0)
        return self._replace(hyper_scale=np.clip(found, self.hyper_scale / 2, 3 * self.hyper_scale))

    def _given(self, log_sds: Array) -> tuple[Array, Array, Array]:
        """Return each place's standard deviation and pull, and terms that add up to the log Jacobian."""
        of_groups = jnp.exp(-2 * log_sds)
        precisions = gather(jnp.append(of_groups, 1), self.owners)[:, None]
        trust = (self.level_information / (self.level_information + precisions)).sum(axis=1)
        excess = add_up(trust, self.owners, len(log_sds) + 1)[:-1] - self.freedom
        total = self.information + self.is_effect * precisions
        stretches = jnp.concatenate([jnp.log1p(self.knees**2 * of_groups), -jnp.log(total).ravel()]) / 2
        return inverse_root(total).ravel(), self.pull.ravel() + excess @ self.drifts, stretches

    def _cascade(self, stacked: Stacked, eta: Array, alone: Array, variances: Array) -> tuple[Array, Array]:
        """Add the tail's effects, `alone` less `variances` times their falls, to `eta`. Return it, and the falls."""
        if stacked.tail is None:
            return eta, alone

        def next_term(eta: Array, parts: tuple) -> tuple[Array, Array]:
            term, weights, alone, variances = parts
            falls = stacked.rows.combine(term.transpose(weights * eta))
            return eta + term.predictor(alone - variances * falls), falls

        length = self.weights.shape[1]
        tail = replace(stacked.tail, count=alone.size // length)
        parts = jax.tree.map(lambda x: x.reshape(length, -1), (tail, stacked.weights, alone, variances))
        eta, falls = lax.scan(next_term, eta, parts)
        return eta, falls.reshape(alone.shape)

    def scores(self, model: Model, stacked: Stacked, unknowns: Unknowns) -> tuple[Array, Array]:
        """Invert `place`. Return the scores, and terms that add up to the log Jacobian."""
        (theta, log_sds, effects, _), width = unknowns, model.width
        flat = jnp.concatenate([theta[:width], *effects])
        spread = jnp.zeros(self.pull.size, flat.dtype).at[self.places].set(flat)
        turned = (spread[own] if band.rotation is None else spread[own] @ band.rotation for band, own in self.spans())
        head, tail = jnp.concatenate(list(turned)), spread[len(self.center) :]
        falls = [(band.links @ (head - self.center)[: band.links.shape[2]]).ravel() for band in self.bands]
        falls.append(self._cascade(stacked, stacked.head_predictor(flat), tail, 0 * tail)[1])
        sds, pull, stretches = self._given(log_sds)
        hypers = self.unscaled(jnp.concatenate([theta[width:], log_sds])) / self.hyper_scale
        of_blocks = jnp.append(head, tail) / sds - sds * (pull - jnp.concatenate(falls))
        return jnp.concatenate([hypers, of_blocks]), stretches

    def place(self, model: Model, stacked: Stacked, scores: Array) -> tuple[Unknowns, Array, Array]:
        """Return the unknowns, with all effects as one vector, the Jacobian's terms, and the rows' predictors."""
        count, width, end = len(self.hyper_scale), model.width, len(self.center)
        dispersion, of_sds = jnp.split(self.hyper_scale * scores[:count], [count - len(self.knees)])
        log_sds = jnp.log(self.knees * jnp.abs(jnp.sinh(of_sds)))
        sds, pull, stretches = self._given(log_sds)
        alone, variances = sds * (sds * pull + scores[count:]), sds**2

        changes, turned = alone[:0], []
        for band, own in self.spans():
            values = band.values(changes, self.center[own], alone[own], variances[own])
            changes = jnp.append(changes, values - self.center[own])
            turned.append(values if band.rotation is None else band.rotation @ values)
        in_head = width + sum(term.count for term in stacked.head)
        flat = gather(jnp.concatenate(turned), self.places[:in_head])
        eta, falls = self._cascade(stacked, stacked.head_predictor(flat), alone[end:], variances[end:])
        if stacked.tail is not None:
            flat = jnp.append(flat, gather(alone[end:] - variances[end:] * falls, self.places[in_head:] - end))
        return Unknowns(jnp.concatenate([flat[:width], dispersion]), log_sds, (flat[width:],)), stretches, eta


def _eliminate(hessian: np.ndarray, precisions: np.ndarray, counts: list[int], is_last_diagonal: bool) -> tuple:
    """Integrate out the blocks from the last. Return their eigenvalues, their eigenvectors, and the links in those."""
    hessian, ends = hessian.copy(), np.cumsum(counts)
    information, links = np.zeros(len(hessian)), np.zeros_like(hessian)
    bases: list[np.ndarray] = []
    for end, count in zip(ends[::-1], counts[::-1], strict=True):
        own, earlier = slice(end - count, end), slice(end - count)
        if is_last_diagonal and not bases:
            values, vectors = hessian[own, own].diagonal(), np.eye(count)
        else:
            values, vectors = np.linalg.eigh(hessian[own, own])
        information[own] = np.maximum(values, 1e-14 * np.abs(values).max())
        links[own, earlier] = vectors.T @ hessian[own, earlier]
        hessian[earlier, earlier] -= (links[own, earlier].T / (information + precisions)[own]) @ links[own, earlier]
        links[end:, own] = links[end:, own] @ vectors
        bases.insert(0, vectors)
    return information, block_diag(*bases), links


def _chunks(counts: list[int], tail: list[int]) -> tuple[int, list[tuple[int, int, int]], int, np.ndarray]:
    """Return the cheapest length of a chunk, the shapes of the bands' links, the number of places, and those in use.

    The largest blocks have a band each, which has no zeros to multiply. The others share the first.
    """
    shared = max(len(counts) - _MOST_BANDS + 1, 1)

    def shapes(length: int) -> list[tuple[int, int, int]]:
        sizes = [length * -(-count // length) for count in counts]
        apart = [(1, size, sum(sizes[:block])) for block, size in enumerate(sizes)]
        first = sum(sizes[:shared])
        return apart if shared == 1 else [(first // length, length, first), *apart[shared:]]

    def cost(length: int) -> int:
        of_bands = sum(turns * (_TURN_COST + width * (reach + turns * width)) for turns, width, reach in shapes(length))
        return of_bands + _CHUNK_COST * sum(counts + tail[-1:] * len(tail)) // length

    length = min((2**power for power in range(3, 10)), key=cost)
    firsts = length * np.cumsum([0, *(-(-count // length) for count in counts + tail[-1:] * len(tail))])
    places = [first + np.arange(count) for first, count in zip(firsts, counts + tail, strict=False)]
    return length, shapes(length), firsts[-1], np.concatenate(places)


def _bands(
    links: np.ndarray, basis: np.ndarray, places: np.ndarray, shapes: list[tuple[int, int, int]], is_last_diagonal: bool
) -> tuple[Band, ...]:
    """Spread the head's two matrices over its `places`, and cut out what each band needs."""
    ends = np.cumsum([turns * width for turns, width, _ in shapes])
    spread, bands = np.zeros((2, ends[-1], ends[-1])), []
    spread[:, places[:, None], places] = links, basis
    for end, shape in zip(ends, shapes, strict=True):
        own = slice(end - shape[0] * shape[1], end)
        rotation = None if is_last_diagonal and end == ends[-1] else spread[1, own, own].copy()
        bands.append(Band(spread[0, own, : shape[2]].reshape(shape).copy(), rotation))
    return tuple(bands)


def _shifts(fit: Approximation, curvature: Curvature, members: np.ndarray) -> np.ndarray:
    """Return how the means move (groups, unknowns) for each unit of a group's freedom."""
    own = curvature.full.diagonal()
    rises = members / (own + curvature.precisions)[:, None] ** 2
    spreads = curvature.matrix**2 @ (rises / np.maximum(own @ rises, 1e-300))[curvature.rows.design.count :]
    forces = -curvature.transpose(fit.derivatives.third[:, None] / 2 * spreads)
    if not curvature.tail:
        return (curvature.covariance @ forces).T
    return solve((curvature.full + sparse.diags_array(curvature.precisions)).tocsr(), forces, 0 * forces, False, 1e-3).T


def _tail_pulls(curvature: Curvature, means: np.ndarray, offset: np.ndarray | None = None) -> np.ndarray:
    """Return the pulls (k, tail) that would put the tail at `means` (k, unknowns)."""
    first, design, pulls = len(curvature.hessian), curvature.rows.design, [means[:, :0]]
    eta = design.predictor(means[:, : design.count].T) + (0 if offset is None else offset[:, None])
    eta += curvature.matrix[:, : first - design.count] @ means[:, design.count : first].T
    for term, weights, own in zip(curvature.tail, curvature.tail_weights, curvature.tail_information, strict=True):
        effects = means[:, first : first + term.count]
        pulls.append(effects * (own + curvature.precisions[first]) + term.transpose(weights[:, None] * eta).T)
        eta, first = eta + term.predictor(effects.T), first + term.count
    return np.hstack(pulls)


@np.errstate(over="ignore")  # a pilot that is stuck beyond a wall has huge curvatures, and is given up later
def build_frame(model: Model, fit: Approximation, curvature: Curvature) -> Frame:
    """Return the frame in which `fit` is standard normal, or nearly so. Its shapes depend on the model alone."""
    width, groups, tail, head = model.width, curvature.rows.groups, curvature.tail, len(curvature.hessian)
    counts, num_groups = [width, *(term.count for term in groups)], len(groups)
    blocks = sorted(range(len(counts) - len(tail)), key=lambda block: counts[block] if block else FEW_LEVELS + 0.5)
    block_of = np.repeat(np.arange(num_groups + 1), counts)
    order = np.concatenate([np.flatnonzero(block_of == block) for block in blocks])
    is_diagonal = blocks[-1] == num_groups > 0 and groups[-1].partition() is not None
    in_order, precisions = [counts[block] for block in blocks], curvature.precisions[order]
    information, basis, links = _eliminate(curvature.hessian[np.ix_(order, order)], precisions, in_order, is_diagonal)
    length, shapes, size, places = _chunks(in_order, counts[len(blocks) :])
    bands = _bands(links, basis, places[:head], shapes, is_diagonal)

    def laid_out(values: np.ndarray, spare: float = 0) -> np.ndarray:
        """Spread the last axis over the chunks."""
        padded = np.full((*values.shape[:-1], size), spare, values.dtype)
        padded[..., places[: values.shape[-1]]] = values
        return padded.reshape(*values.shape[:-1], size // length, length)

    members, means = block_of[:, None] == 1 + np.arange(num_groups), np.concatenate([fit.theta[:width], *fit.means])
    shifts, center = _shifts(fit, curvature, members), means[order] @ basis
    pull = np.append(center * (information + precisions), _tail_pulls(curvature, means[None], curvature.rows.offset))
    drifts = shifts[:, order] @ basis @ (np.diag(information + precisions) + links.T)
    drifts = np.hstack([drifts, _tail_pulls(curvature, shifts)])

    everything = np.append(order, np.arange(head, len(means)))
    information, members = np.concatenate([information, *curvature.tail_information]), members[everything]
    own = curvature.full.diagonal()[everything] * members.any(axis=1)
    # Below the first of these, the data no longer tell one σ from another.
    knees = np.fmin(np.sqrt(information @ members / (information**2 @ members)), np.exp(fit.log_sds))
    errors = fit.log_sd_errors / np.hypot(1, knees * np.exp(-fit.log_sds))
    return Frame(
        hyper_scale=np.concatenate([fit.scale.diagonal()[width:], errors]),
        knees=knees,
        owners=laid_out((block_of[everything].astype(np.int32) - 1) % (num_groups + 1), num_groups)[:, 0],
        is_effect=laid_out(members.any(axis=1).astype(float)),
        information=laid_out(information, 1),
        pull=laid_out(pull),
        center=laid_out(center).ravel()[: sum(band.size for band in bands)],
        bands=bands,
        weights=np.column_stack([np.zeros((len(curvature.rows.y), 0)), *curvature.tail_weights]),
        rows=fit.sample if tail else None,
        places=places[np.argsort(everything)].astype(np.int32),
        level_information=laid_out(own),
        freedom=own / (own + curvature.precisions[everything] + (own == 0)) @ members,
        drifts=laid_out(drifts).reshape(num_groups, size),
    )
