"""A model's blocks with the links between them: a normal distribution that can be drawn from and solved with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cdajax.models.approximation.blocks.base import Block, Given
from cdajax.models.structures import Placed
from cdajax.runtime.arrays import Leaf, matmul


class Slot(NamedTuple):
    """A block's `places` among the coefficients and the effects, and which of the model's priors it has, if any."""

    places: np.ndarray
    prior: int | None
    is_full: bool


def given_at(slot_prior: int | None, priors: Sequence[Placed], hypers: Leaf) -> Given:
    return Given(None, None) if slot_prior is None else Given(priors[slot_prior][0], hypers[priors[slot_prior].hypers])


class Correction(NamedTuple):
    """Orthonormal `directions` among the blocks' scores, end to end, in which those are spread by `stretches`."""

    directions: Leaf
    stretches: Leaf

    def applied(self, scores: Leaf, power: int) -> Leaf:
        return scores + matmul((self.stretches**power - 1) * matmul(self.directions, scores), self.directions)


@dataclass(frozen=True)
class Elimination:
    """The `blocks` at the `hypers`. `links[i][j]` says how block i's pull falls as the earlier block j rises.

    The scores 0 stand for the `center`, where the blocks' pulls are `pulls`. A `correction` is for a frame to make.
    """

    slots: list[Slot]
    priors: Sequence[Placed]
    hypers: np.ndarray
    blocks: list[Block]
    links: list[list[Any]]
    sizes: list[float]
    center: Any = None
    pulls: Any = None
    correction: Correction | None = None

    def given(self, block: int, hypers: np.ndarray | None = None) -> Given:
        return given_at(self.slots[block].prior, self.priors, self.hypers if hypers is None else hypers)

    def centred_at(self, center: np.ndarray) -> "Elimination":
        pulls = []
        for k, (slot, block) in enumerate(zip(self.slots, self.blocks, strict=True)):
            pulls.append(block.pull_for(self.given(k), center[slot.places]))
        return replace(self, center=center, pulls=pulls)

    def place(self, scores: np.ndarray, hypers: np.ndarray | None = None) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the unknowns for `scores` (draws, size), and each block's pulls on the way."""
        values, changes, pulls = np.empty_like(scores), [], []  # type: ignore[var-annotated]
        for k, (slot, block) in enumerate(zip(self.slots, self.blocks, strict=True)):
            falls = (block.turn((link @ change.T).T) for link, change in zip(self.links[k], changes, strict=True))
            pulls.append(self.pulls[k] - sum(falls, np.zeros((len(scores), 1))))
            values[:, slot.places] = block.place(self.given(k, hypers), pulls[k], scores[:, slot.places])[0]
            changes.append(values[:, slot.places] - self.center[slot.places])
        return values, pulls

    def scores(self, values: np.ndarray) -> np.ndarray:
        """Return the scores of one point, block after block."""
        changes, scores = [(values - self.center)[slot.places] for slot in self.slots], []
        for k, (slot, block) in enumerate(zip(self.slots, self.blocks, strict=True)):
            falls = sum(block.turn(link @ change) for link, change in zip(self.links[k], changes, strict=False))
            scores.append(block.scores(self.given(k), self.pulls[k] - falls, values[slot.places])[0])
        return np.concatenate(scores)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return the covariance times `right` (..., size)."""
        pulls, values = [right[..., slot.places] for slot in self.slots], np.empty_like(right)
        for k in reversed(range(1, len(pulls))):
            alone = self.blocks[k].solve(self.given(k), pulls[k])
            pulls[:k] = [pull - alone @ link for pull, link in zip(pulls, self.links[k], strict=False)]
        for k, slot in enumerate(self.slots):
            falls = (values[..., self.slots[j].places] @ link.T for j, link in enumerate(self.links[k]))
            values[..., slot.places] = self.blocks[k].solve(self.given(k), pulls[k] - sum(falls))
        return values
