"""Chains on all of a CPU's cores.

XLA runs a step's small operations one after another, so the chains are split into equal *lanes*, with a thread each.
"""

import inspect
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from cdajax.kernels.chains import Moments, Sampler, Stretch, advance
from cdajax.runtime.compiler import jit_for_cpu
from cdajax.runtime.linear_algebra import CAN_HANG, batched_lapack_calls
from cdajax.runtime.meanwhile import before_compiling
from cdajax.runtime.platforms import on_accelerator
from cdajax.runtime.threads import count_cores, together

_MOST_LONE_CHAINS = 4  # to a thread
_MOST_NARROW_COLUMNS = 24


def count_lanes(num_chains: int) -> int:
    """Return the most lanes that the cores allow. Lanes of one width share one compiled program."""
    return max(lanes for lanes in range(1, count_cores() + 1) if num_chains % lanes == 0)


def _batches_lapack(sampler: Sampler, positions: Any) -> bool:
    def first_step(sampler: Sampler, positions: Any) -> Any:
        algorithm = sampler.algorithm()
        return sampler.over_chains(lambda start: algorithm.step(jax.random.key(0), algorithm.init(start)), positions)

    return bool(batched_lapack_calls(jax.jit(first_step).lower(sampler, positions)))


def without_deadlock(sampler: Sampler, positions: Any) -> Sampler:
    """Keep the chains of a kernel that may not use `cdajax.runtime.linear_algebra` from hanging as told there.

    If `vmap` makes a batch of its LAPACK calls, the chains take turns. If one chain makes a batch, they share a thread.
    """
    if not CAN_HANG or not _batches_lapack(sampler, positions):
        return sampler
    in_turn = replace(sampler, vectorize=False)
    return replace(in_turn, threaded=not _batches_lapack(in_turn, positions))


def _on_host(function: Any, *trees: Any) -> Any:
    """Apply a NumPy function to the leaves, random keys included, so that nothing is compiled."""

    def apply(*leaves: Any) -> Any:
        if not jax.dtypes.issubdtype(leaves[0].dtype, jax.dtypes.prng_key):
            return function(*map(np.asarray, leaves))
        return jax.random.wrap_key_data(apply(*map(jax.random.key_data, leaves)), impl=jax.random.key_impl(leaves[0]))

    return jax.tree.map(apply, *trees)


def advance_in_lanes(sampler: Sampler, keys: Array, states: Any, *arguments: Any) -> Stretch:
    """Do what `advance` does with the same arguments, with as many threads as there are cores."""
    (*steps, moments), count = arguments, arguments[1]
    if on_accelerator():
        before_compiling(partial(advance.lower, sampler, keys, states, *arguments))
        return advance(sampler, keys, states, *arguments)
    threads = count_lanes(len(keys)) if sampler.threaded else 1
    # A loop over chains would take a tenth longer to compile, so a few that cannot share their work each get a lane.
    lanes = len(keys) if not sampler.vectorize and len(keys) <= _MOST_LONE_CHAINS * threads else threads
    is_wide = sampler.model.width > _MOST_NARROW_COLUMNS
    program = jit_for_cpu(inspect.unwrap(advance), ("length", "keep"), 2 * threads > count_cores(), is_wide)

    def of_lane(lane: int) -> tuple:
        own_keys, own_states, sums = _on_host(lambda leaf: np.split(leaf, lanes)[lane], (keys, states, moments[1:]))
        return sampler, own_keys, own_states, *steps, Moments(moments.steps, *sums)

    def run(own: np.ndarray) -> list[Stretch]:
        return [jax.block_until_ready(program(*of_lane(lane))) for lane in own]

    before_compiling(lambda: program.lower(*of_lane(0)))
    by_thread = together(*(partial(run, own) for own in np.split(np.arange(lanes), threads)))
    parts = [part for own in by_thread for part in own]
    states, sums = _on_host(lambda *leaves: np.concatenate(leaves), *((one.states, one.moments[1:]) for one in parts))
    draws, stats = _on_host(lambda *leaves: np.concatenate(leaves, axis=1), *(one.on_host(count) for one in parts))
    return Stretch(states, draws, stats, Moments(parts[0].moments.steps, *sums))
