"""``rw1(t)``, ``rw2(t)`` and ``ar1(t)``: an effect for every step of time, whether or not any row falls on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from cdajax.errors import InputError
from cdajax.formulas.fields.base import MOST_IN_FULL, Column, Field, Made, Outline, Posterior
from cdajax.formulas.fields.clock import Clock
from cdajax.models.structures import Structure
from cdajax.models.structures.autoregressive import Autoregressive
from cdajax.models.structures.penalised import random_walk
from cdajax.terms import Levels

_DRAWN_POINTS = 1000
_LONGEST_FORECAST = 10_000


@dataclass(frozen=True)
class RandomWalk(Field):
    """`count` steps, from the first training time to the last. The `clock` is a `Clock`'s fields, as a list."""

    name: str
    clock: list
    count: int
    columns = {"t": "term"}
    most_steps: ClassVar[int] = MOST_IN_FULL

    @classmethod
    def learn(cls, name: str, t: Column, step: Any = None) -> tuple[Self, list[Structure]]:  # type: ignore[override]
        clock = Clock.of(name, t, step)
        count = int(clock.steps(name, t).max()) + 1
        if count > cls.most_steps:
            first, second = clock.times(np.arange(2))
            raise InputError(
                f"{name} would have {count:,} steps ({first}, {second}, and so on), and the limit is "
                f"{cls.most_steps:,}. Round {t.name!r} to a longer step, or fit a curve with s({t.name})."
            )
        field = cls(name, list(clock), count)
        return field, [field._prior()]

    def _prior(self) -> Structure:
        return random_walk(self.name, self.count, 1)

    def _next(self, before: np.ndarray, last: np.ndarray, noise: np.ndarray, posterior: Posterior) -> np.ndarray:
        """Return the effect that follows two others. Each process is the same with time reversed."""
        return last + noise

    def make(self, t: Column) -> Made:  # type: ignore[override]
        steps = Clock(*self.clock).steps(self.name, t)
        if (is_far := (steps < -_LONGEST_FORECAST) | (steps >= self.count + _LONGEST_FORECAST)).any():
            raise InputError(
                f"{t.cell(is_far)}, more than {_LONGEST_FORECAST:,} steps from the times that {self.name} was fitted "
                "on. Check its unit, or leave the effects out with group_effects=False (--no-group-effects)."
            )
        is_new = (steps < 0) | (steps >= self.count)
        unseen = np.unique(steps[is_new])
        index = np.where(is_new, self.count + np.searchsorted(unseen, steps), steps)
        return Made(Levels(index, count=self.count + len(unseen), name=self.name, has_scale=True), unseen.tolist())

    def labels(self) -> list:
        return Clock(*self.clock).times(np.arange(self.count))

    def outline(self) -> Outline:
        places = np.arange(0, self.count, -(-self.count // _DRAWN_POINTS))
        return Outline(Clock(*self.clock).times(places), [None], places=places)

    def extend(self, unseen: list, posterior: Posterior, noise: Callable[[list], np.ndarray]) -> np.ndarray:
        found, sd = dict.fromkeys(unseen), posterior.scalar(f"sd_{self.name}")
        for end, sign, farthest in (self.count - 1, 1, max(unseen)), (0, -1, min(unseen)):
            before, last = posterior.entries(f"u_{self.name}", np.array([end - sign, end]))
            for step in range(end + sign, farthest + sign, sign):
                before, last = last, self._next(before, last, sd * noise([step])[0], posterior)
                if step in found:
                    found[step] = last
        return np.stack(list(found.values()))  # type: ignore[arg-type]


class SecondOrderWalk(RandomWalk):
    def _prior(self) -> Structure:
        return random_walk(self.name, self.count, 2)

    def _next(self, before: np.ndarray, last: np.ndarray, noise: np.ndarray, posterior: Posterior) -> np.ndarray:
        return 2 * last - before + noise


class Autoregression(RandomWalk):
    most_steps = 100_000

    def _prior(self) -> Structure:
        return Autoregressive(terms=(self.name,), count=self.count)

    def _next(self, before: np.ndarray, last: np.ndarray, noise: np.ndarray, posterior: Posterior) -> np.ndarray:
        rho = posterior.scalar(f"rho_{self.name}").clip(-1, 1)
        return rho * last + np.sqrt(1 - rho**2) * noise
