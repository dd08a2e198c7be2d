"""A draw's cost in a jitted `scan` that closes over the kernel.

``python -m experiments.benchmarks.closure_cost [ROWS ...]``
"""

import sys
import time
import timeit
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import cdajax
from experiments.cases import logistic_data

_DRAWS = 5000
_EVENTS = 200


def _microseconds(step: Callable[..., Any], state: Any, keys: jax.Array) -> float:
    """Return the processor time of a step, in the best of five runs after one that compiles."""
    run = jax.jit(lambda state, keys: jax.lax.scan(lambda state, key: step(key, state), state, keys))
    times = timeit.repeat(lambda: jax.block_until_ready(run(state, keys)), timer=time.process_time, number=1, repeat=6)
    return min(times[1:]) / len(keys) * 1e6


def measure(rows: int) -> tuple[float, float]:
    """Return the cost of a step of one chain, and of four under `vmap`, on data with about as many events."""
    model: Any = cdajax.from_arrays(*logistic_data(rows, np.log(_EVENTS / rows), [0.5, -0.5]))
    (state, parameters), _ = cdajax.calibration_adaptation(model).run(jax.random.key(0), model.initial_position())
    step, keys = cdajax.cda(model, **parameters).step, jax.random.split(jax.random.key(1), (_DRAWS, 4))
    states = jax.tree.map(lambda leaf: np.stack([leaf] * 4), state)
    return _microseconds(step, state, keys[:, 0]), _microseconds(jax.vmap(step), states, keys)


def main(sizes: list[int]) -> None:
    print(f"JAX {jax.__version__}")
    for rows in sizes:
        one, four = measure(rows)
        print(f"{rows:>12,} rows: {one:.1f} µs a step for one chain, and {four:.1f} µs for four", flush=True)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main([int(rows) for rows in sys.argv[1:]] or [200_000, 8_000_000])
