"""A block whose precision is tridiagonal, as a long autoregression's is.

Every second effect is integrated out, then every second of the rest, and so on. A series of T effects takes log₂ T
rounds of work on whole vectors, where a Cholesky factor would take T steps in turn.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import lax

from cdajax.models.approximation.blocks.base import Block, Given
from cdajax.runtime.arrays import Leaf, namespace


def _scan(step: Callable[..., tuple], carry: Any, rounds: Any, reverse: bool = False) -> tuple[Any, Any]:
    if namespace(carry, rounds) is not np:
        return lax.scan(step, carry, rounds, reverse=reverse)
    outputs = []
    for one in list(zip(*rounds, strict=True))[:: -1 if reverse else 1]:
        carry, output = step(carry, one)
        outputs.append(output)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def _neighbours(values: Leaf, stride: Leaf, left: Leaf, right: Leaf) -> Leaf:
    roll = namespace(values, left).roll
    return left * roll(values, stride, axis=-1) + right * roll(values, -stride, axis=-1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chain(Block):
    """The `information` is a diagonal."""

    information: Leaf

    def _reduce(self, given: Given, pull: Leaf) -> tuple[Leaf, Leaf, tuple]:
        """Return each effect's precision and pull when its turn comes, and each round's stride and shares.

        An effect's mean falls by those shares of its two neighbours in the round that removes it.
        """
        xp, count = namespace(self, given, pull), len(self.information)
        strides = 2 ** np.arange((count - 1).bit_length(), dtype=np.int32)

        def one_round(carry: tuple, which: tuple) -> tuple[tuple, tuple]:
            (diagonal, after, pull), (stride, is_removed) = carry, which
            before = xp.roll(after, stride)
            left, right = (xp.where(is_removed, link / diagonal, 0) for link in (before, after))
            diagonal = diagonal - xp.roll(left * before, -stride) - xp.roll(right * after, stride)
            pull = pull - xp.roll(left * pull, -stride, axis=-1) - xp.roll(right * pull, stride, axis=-1)
            return (diagonal, xp.roll(-left * after, -stride), pull), (left, right)

        diagonal, after = given.structure.bands(given.hypers)
        rounds = strides, np.arange(count) % (2 * strides[:, None]) == strides[:, None]
        (diagonal, _, pull), shares = _scan(one_round, (diagonal + self.information, after, pull), rounds)
        return diagonal, pull, (strides, *shares)

    def place(self, given: Given, pull: Leaf, scores: Leaf) -> tuple[Leaf, Leaf]:
        diagonal, pull, rounds = self._reduce(given, pull)
        alone = pull / diagonal + scores * diagonal**-0.5
        effects, _ = _scan(lambda values, one: (values - _neighbours(values, *one), ()), alone, rounds, reverse=True)
        return effects, -namespace(diagonal).log(diagonal) / 2

    def scores(self, given: Given, pull: Leaf, effects: Leaf) -> tuple[Leaf, Leaf]:
        diagonal, pull, rounds = self._reduce(given, pull)
        alone, _ = _scan(lambda total, one: (total + _neighbours(effects, *one), ()), effects, rounds)
        return (alone - pull / diagonal) * diagonal**0.5, -namespace(diagonal).log(diagonal) / 2

    def pull_for(self, given: Given, means: np.ndarray) -> np.ndarray:
        return self.information * means + given.structure.times_precision(means, given.hypers)

    def signal(self, given: Given) -> np.ndarray:
        return self.information[None] * np.exp(2 * given.hypers[0])
