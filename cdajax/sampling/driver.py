"""Running a plan's chains, a stretch at a time, and gathering the draws on the host."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cdajax.adaptation.plan import Plan
from cdajax.kernels.chains import STRETCH_LENGTH, Sampler, Stretch, advance, chain_keys, start_chains
from cdajax.sampling.progress import Report

_STRETCH_BYTES = 2**26
_STRETCH_SECONDS = 0.5


class Moments(NamedTuple):
    """Each chain's mean and sum of squared deviations over `steps` steps."""

    steps: int
    means: np.ndarray
    squares: np.ndarray

    def merge(self, other: "Moments") -> "Moments":
        steps, gap = self.steps + other.steps, other.means - self.means
        squares = self.squares + other.squares + gap**2 * self.steps * other.steps / steps
        return Moments(steps, self.means + gap * other.steps / steps, squares)


class Run(NamedTuple):
    """The kept variables and the statistics, each (chain, draw, ...), and the moments of the other variables."""

    draws: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    moments: dict[str, Moments]
    seconds: float


class Chains:
    """The chains of a plan. They remember their states and how many steps they have taken."""

    def __init__(self, plan: Plan, key: Array, keep: tuple[str, ...] | None) -> None:
        self.sampler: Sampler = jax.device_put(plan.sampler)
        self.states: Any = start_chains(self.sampler, plan.starts)
        self.keys = chain_keys(key, len(jax.tree.leaves(plan.starts)[0]))
        self.keep, self.steps_taken = keep, 0
        shapes = jax.eval_shape(jax.vmap(self.sampler.model.variables), plan.starts)
        draw_bytes = sum(8 * value.size for name, value in shapes.items() if keep is None or name in keep)
        self.length = int(np.clip(_STRETCH_BYTES // max(draw_bytes, 1), 1, STRETCH_LENGTH))
        self.pace = 1
        self._advance(0, 1)  # compile now, so that `Run.seconds` is time spent sampling

    def _advance(self, count: int, thin: int) -> Stretch:
        stretch = advance(self.sampler, self.keys, self.states, self.steps_taken, count, thin, self.length, self.keep)
        self.states, self.steps_taken = jax.block_until_ready(stretch.states), self.steps_taken + count * thin
        return stretch

    def _next_stretch(self, most: int, thin: int) -> tuple[int, Stretch]:
        """Take a stretch short enough for the progress to move and for Ctrl-C to answer."""
        count, started = min(most, self.length, max(self.pace // thin, 1)), time.perf_counter()
        stretch = self._advance(count, thin)
        self.pace = int(_STRETCH_SECONDS * count * thin / (time.perf_counter() - started))
        return count, stretch

    def discard(self, num_steps: int, report: Report) -> None:
        done = 0
        while done < num_steps:
            done += self._next_stretch(num_steps - done, 1)[0]
            report("warm-up", done, num_steps)

    def collect(self, num_draws: int, thin: int, report: Report) -> Run:
        started, done = time.perf_counter(), 0
        stores: tuple[dict[str, np.ndarray], ...] = ({}, {})
        moments: dict[str, Moments] = {}
        while done < num_draws:
            count, stretch = self._next_stretch(num_draws - done, thin)
            for store, pieces in zip(stores, stretch.on_host(count), strict=True):
                for name, piece in pieces.items():
                    if name not in store:
                        store[name] = np.empty((piece.shape[1], num_draws, *piece.shape[2:]), piece.dtype)
                    store[name][:, done : done + count] = piece.swapaxes(0, 1)
            for name, means in stretch.means.items():
                latest = Moments(count * thin, np.asarray(means, float), np.asarray(stretch.squares[name], float))
                moments[name] = moments[name].merge(latest) if name in moments else latest
            done += count
            report("sampling", done, num_draws)
        return Run(stores[0], stores[1], moments, time.perf_counter() - started)
