"""Chains on all of a CPU's cores.

XLA runs a step's small operations one after another, so the chains are split into equal *lanes*, with a thread each.
"""

import inspect
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Array

from cdajax.kernels.chains import Moments, Sampler, Stretch, advance


@cache
def _advance_on_cpu() -> Any:
    """Compile for the widest vectors that the processor has, if this XLA still takes the option."""
    options = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return advance
    return jax.jit(inspect.unwrap(advance), static_argnames=("length", "keep"), compiler_options=options)


def count_lanes(num_chains: int) -> int:
    """Return the most lanes that the cores allow. Lanes of one width share one compiled program."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(lanes for lanes in range(1, cores + 1) if num_chains % lanes == 0)


def _on_host(function: Any, *trees: Any) -> Any:
    """Apply a NumPy function to the leaves, random keys included, so that nothing is compiled."""

    def apply(*leaves: Any) -> Any:
        if not jax.dtypes.issubdtype(leaves[0].dtype, jax.dtypes.prng_key):
            return function(*map(np.asarray, leaves))
        return jax.random.wrap_key_data(apply(*map(jax.random.key_data, leaves)), impl=jax.random.key_impl(leaves[0]))

    return jax.tree.map(apply, *trees)


def advance_in_lanes(sampler: Sampler, keys: Array, states: Any, first: int, count: int, *rest: Any) -> Stretch:
    """Do what `advance` does, given all of its arguments, with as many threads as there are cores."""
    thin, length, keep, moments = rest
    is_wide, device = jax.enable_x64.value, jax.default_device.value
    if getattr(device, "platform", device or jax.default_backend()) != "cpu":
        return advance(sampler, keys, states, first, count, thin, length, keep, moments)
    lanes, program = count_lanes(len(keys)), _advance_on_cpu()

    def run(lane: int) -> Stretch:
        with jax.enable_x64(is_wide), jax.default_device(device):  # JAX's settings are each thread's own
            own_keys, own_states, sums = _on_host(lambda leaf: np.split(leaf, lanes)[lane], (keys, states, moments[1:]))
            own_moments = Moments(moments.steps, *sums)
            stretch = program(sampler, own_keys, own_states, first, count, thin, length, keep, own_moments)
            return jax.block_until_ready(stretch)

    with ThreadPoolExecutor(lanes) as pool:
        others = pool.map(run, range(1, lanes))
        parts = [run(0), *others]
    states, sums = _on_host(lambda *leaves: np.concatenate(leaves), *((one.states, one.moments[1:]) for one in parts))
    draws, stats = _on_host(lambda *leaves: np.concatenate(leaves, axis=1), *(one.on_host(count) for one in parts))
    return Stretch(states, draws, stats, Moments(parts[0].moments.steps, *sums))
