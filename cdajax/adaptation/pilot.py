"""Short trial runs, and what they say about a sampler's efficiency.

Costs are counted and not timed, so that a seed gives the same choices on a busy machine as on an idle one.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cdajax.adaptation.journal import remembered
from cdajax.kernels.chains import Moments, Sampler, chain_keys, start_chains, stretch_length
from cdajax.kernels.lanes import advance_in_lanes

PILOT_CHAINS = 4


class Pilot(NamedTuple):
    """The last positions of a trial run, its θ and hypers (steps, chains, d), and the means of its statistics."""

    positions: Any
    thetas: np.ndarray
    stats: dict[str, float]

    def efficiency(self) -> float:
        """Guess the effective draws per step of the worst coordinate, from how far it moves in one step."""
        jumps = (np.diff(self.thetas, axis=0) ** 2).mean(axis=(0, 1))
        lag_one = np.max(1 - jumps / (2 * self.thetas.var(axis=(0, 1)) + 1e-300))
        return float(np.clip((1 - lag_one) / (1 + max(lag_one, 0)), 1e-6, 1))


def first_chains(positions: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:PILOT_CHAINS], positions)


def run_pilot(sampler: Sampler, key: Array, positions: Any, num_steps: int) -> Pilot:
    """Run `num_steps` steps from `positions`, and report on the first `PILOT_CHAINS` after a fifth of the steps."""
    return Pilot(*remembered("pilot", lambda: _run(sampler, key, positions, num_steps)))


def _run(sampler: Sampler, key: Array, positions: Any, num_steps: int) -> Pilot:
    keys, states, pieces = chain_keys(key, len(positions["beta"])), start_chains(sampler, positions), []
    length = stretch_length(sampler.model, len(keys))
    for first in range(0, num_steps, length):
        count = min(length, num_steps - first)
        stretch = advance_in_lanes(sampler, keys, states, first, count, 1, length, None, Moments(0, {}, {}))
        states = stretch.states
        pieces.append(stretch.on_host(count))
    draws, stats = jax.tree.map(lambda *parts: np.concatenate(parts)[num_steps // 5 :, :PILOT_CHAINS], *pieces)
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}
    thetas = jax.device_get(sampler.model).recover(flat).reshape(*draws["beta"].shape[:2], -1)
    return Pilot(first_chains(states.position), thetas, {name: float(values.mean()) for name, values in stats.items()})


def gradient_cost(num_rows: int, width: int) -> float:
    """Return the rough cost, in CPU nanoseconds, of one leapfrog step on this many rows."""
    return 1500 + num_rows * (4 + 0.25 * width)


def cda_cost(sampler: Sampler, pilot: Pilot) -> float:
    """Return the rough cost of one CDA step, in the units of `gradient_cost`."""
    num_rows, width = sampler.model.rows.design.shape
    gibbs, trajectory, *_ = sampler.parameters["moves"]
    expansion = getattr(sampler.parameters["judge"], "expansion", None)
    accepts = bool(gibbs.num_sweeps) + (trajectory is not None)
    in_order = accepts * (num_rows if expansion is None else len(expansion.rows.y))
    cost = gibbs.num_sweeps * (len(gibbs.calibration.shape) * (30 + 0.1 * width**2) + 0.1 * width**3)
    cost += gradient_cost(in_order, width) + (pilot.stats["rows_read"] - in_order) * (35 + 2 * width)
    if trajectory is not None:
        cost += (int(trajectory.num_steps) + 1) * gradient_cost(trajectory.guide.count_rows(sampler.model), width)
    return cost
