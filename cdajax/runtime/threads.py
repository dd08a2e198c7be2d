"""Work on several cores. XLA compiles and runs a small program on one, and lets go of Python meanwhile."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax


def count_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def together(first: Callable[[], Any], *others: Callable[[], Any]) -> list[Any]:
    """Call the functions at the same time, the first on this thread, and return their results."""
    is_wide, device = jax.enable_x64.value, jax.default_device.value

    def call(function: Callable[[], Any]) -> Any:
        with jax.enable_x64(is_wide), jax.default_device(device):  # JAX's settings are each thread's own
            return function()

    with ThreadPoolExecutor(max(len(others), 1)) as pool:
        later = pool.map(call, others)
        return [first(), *later]
