"""Putting a model's unknowns in blocks, and integrating those out from the last, on the host.

Small blocks and fields are held in full. A large block keeps only each level's own information, which is all there is
if it comes last. Otherwise the blocks are a little off, and that costs a sampler speed and never exactness.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cdajax.models.approximation.blocks.base import Block, Given, as_dense
from cdajax.models.approximation.blocks.chain import Chain
from cdajax.models.approximation.blocks.coupled import Coupled
from cdajax.models.approximation.blocks.elimination import Elimination, Slot, given_at
from cdajax.models.approximation.blocks.spectral import Spectral
from cdajax.models.rows import Rows
from cdajax.models.structures import Placed
from cdajax.runtime.arrays import Leaf

# The sd of a term with no more levels is so uncertain that the intercept's own spread would follow it, in a funnel.
# Such terms come before the coefficients, whose prior is fixed and can be integrated out exactly. So do the fields.
FEW_LEVELS = 32
# The most effects that are held in full. The first are factorised at every leapfrog step, and the second only once.
_MOST_FACTORISED, _MOST_ROTATED = 64, 600
_ENTRY_COST = 12  # of a sparse link's entry, against a dense one's
_MOST_FILLED = 2**24


def arrange(rows: Rows, priors: Sequence[Placed]) -> list[Slot]:
    """Return the blocks in order: any shrunk columns, then those that are held in full, then the others by size."""
    ends = rows.design.count + np.cumsum([term.count for term in rows.groups])
    of_groups = [np.arange(end - term.count, end) for term, end in zip(rows.groups, ends, strict=True)]
    levels = [rows.groups[prior.groups[0]].count * rows.groups[prior.groups[0]].is_bounded for prior in priors]
    unpenalised = [k for k, prior in enumerate(priors) if prior.structure.form != "penalised"]
    finest = max(unpenalised, key=levels.__getitem__, default=None)
    keyed: list[tuple[tuple, Slot]] = [((0, FEW_LEVELS + 1, 1), Slot(np.arange(rows.design.count), None, True))]
    for k, (structure, groups, _) in enumerate(priors):
        term, most = rows.groups[groups[0]], _MOST_ROTATED if structure.form == "diagonal" else _MOST_FACTORISED
        if not term.is_bounded:
            key, is_full = (-1, 0, 0), False
        elif structure.form == "penalised":
            key, is_full = (0, min(term.count, FEW_LEVELS + 1), 0), True
        elif structure.count <= most and (k != finest or term.count <= FEW_LEVELS or structure.form == "chain"):
            key, is_full = (0, term.count if structure.form != "chain" else min(term.count, FEW_LEVELS), 2), True
        else:
            key, is_full = (1, term.count, 0), False
        keyed.append((key, Slot(priors[k].effects(of_groups), k, is_full)))
    return [slot for _, slot in sorted(keyed, key=lambda pair: pair[0])]


def _cheapest(link: Any) -> Any:
    return as_dense(link) if sparse.issparse(link) and _ENTRY_COST * link.nnz > np.prod(link.shape) else link


def _by_level(left: Any, right: Any, terms: int) -> np.ndarray:
    """Return the entries (levels, terms, terms) of ``left.T @ right`` that are within a level."""
    count = left.shape[1] // terms
    parts = [slice(count * k, count * (k + 1)) for k in range(terms)]
    sums = [[np.asarray((left[:, a] * right[:, b]).sum(axis=0)) for a in parts] for b in parts]
    return np.transpose(sums)


def _less(link: Any, change: Any) -> Any:
    """Subtract, but leave out what would fill a huge link in."""
    if sparse.issparse(link) and sparse.issparse(change) and change.nnz > _MOST_FILLED:
        change = change * (link != 0)
    return _cheapest(link - change)


class Columns:
    """A model's rows, as the columns of each block."""

    def __init__(self, rows: Rows, priors: Sequence[Placed]) -> None:
        self.rows, self.priors, self.slots = rows, priors, arrange(rows, priors)
        self.terms = [
            [rows.design] if k is None else [rows.groups[j] for j in priors[k].groups] for _, k, _ in self.slots
        ]
        self._matrices: dict[int, sparse.csr_array] = {}

    def predictor(self, values: np.ndarray) -> Leaf:
        """Return what the coefficients and effects (size, ...) add to the rows."""
        terms = self.rows.design, *self.rows.groups
        parts = np.split(values, np.cumsum([term.count for term in terms])[:-1])
        return sum(term.predictor(part) for term, part in zip(terms, parts, strict=True))

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        return np.concatenate([term.transpose(weights) for term in (self.rows.design, *self.rows.groups)])

    def _matrix(self, block: int) -> sparse.csr_array:
        if block not in self._matrices:
            self._matrices[block] = sparse.hstack([term.matrix() for term in self.terms[block]], "csr")
        return self._matrices[block]

    def _cross(self, later: int, earlier: int, weights: np.ndarray) -> Any:
        is_narrow = self.slots[later].prior is None or len(self.slots[later].places) <= FEW_LEVELS
        if is_narrow and not self.terms[earlier][0].is_bounded:  # with the centring that its matrix leaves out
            narrow = np.hstack([term.dense() for term in self.terms[later]])
            return self.terms[earlier][0].transpose(narrow * weights[:, None]).T
        if self.slots[later].prior is None:
            return np.hstack([self.rows.design.cross(term, weights) for term in self.terms[earlier]])
        if self.slots[earlier].prior is None:
            return self._cross(earlier, later, weights).T
        return _cheapest(((self._matrix(later) * weights[:, None]).T @ self._matrix(earlier)).tocsr())

    def _own(self, block: int, weights: np.ndarray) -> np.ndarray:
        slot, terms = self.slots[block], self.terms[block]
        if slot.is_full:
            return (
                self.rows.design.gram(weights) if slot.prior is None else as_dense(self._cross(block, block, weights))
            )
        if len(terms) == 1:
            return terms[0].column_squares(weights)[:, None, None]
        return _by_level((self._matrix(block) * weights[:, None]).tocsc(), self._matrix(block).tocsc(), len(terms))

    def eliminate(
        self, weights: np.ndarray, of_coefficients: np.ndarray, hypers: np.ndarray, stale: Elimination | None = None
    ) -> Elimination:
        """Return the blocks for the rows' curvatures `weights`, and the coefficients' prior precision.

        A large field takes seconds to decompose, so it keeps the eigenvectors of a `stale` elimination.
        """
        order = range(len(self.slots))
        own = [self._own(k, weights) + (of_coefficients if self.slots[k].prior is None else 0) for k in order]
        links = [[self._cross(k, j, weights) for j in range(k)] for k in order]
        blocks: list[Any] = [None] * len(own)
        sizes = [0.0] * len(own)
        for k in reversed(order):
            given, sizes[k] = given_at(self.slots[k].prior, self.priors, hypers), np.trace(own[k], 0, -1, -2).sum()
            if stale is not None and self.slots[k].is_full and len(own[k]) > _MOST_ROTATED and given.structure:
                old: Any = stale.blocks[k]
                blocks[k] = replace(old, information=old.information * sizes[k] / stale.sizes[k])
            else:
                blocks[k] = _block(own[k], given)
            for j, link in enumerate(links[k]):
                solved = blocks[k].solve_columns(given, link)
                if self.slots[j].is_full:
                    own[j] = own[j] - as_dense(link.T @ solved)
                else:
                    own[j] = own[j] - _by_level(link, solved, own[j].shape[1])
                links[j] = [_less(old, solved.T @ links[k][i]) for i, old in enumerate(links[j])]
        return Elimination(self.slots, self.priors, hypers, blocks, links, sizes)


def _block(information: np.ndarray, given: Given) -> Block:
    """Make the block for an information in full (size, size), or by level (levels, terms, terms)."""
    form, is_full = given.structure and given.structure.form, information.ndim == 2
    if form is None:
        return Spectral.of_coefficients(information)
    if form == "penalised":
        return Spectral.of_penalised(information, given)
    if form == "diagonal" and is_full:
        return Spectral.of_independent(information)
    if form == "coupled" or is_full:
        values, vectors = np.linalg.eigh(information[None] if is_full else information)
        levels = len(information) // len(given.structure.terms) if is_full else 1
        return Coupled((vectors * np.maximum(values, 0)[:, None]) @ vectors.mT, levels)
    return (Chain if form == "chain" else Spectral)(np.maximum(information.ravel(), 0))
