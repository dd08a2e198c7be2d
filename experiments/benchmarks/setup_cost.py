"""Set-up, in gradients of the log density over all rows: ``python -m experiments.benchmarks.setup_cost [ROWS]``.

Times are the processor's, over all threads.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import cdajax
from experiments.cases import logistic_data

_REPEATS = 3


def _seconds(work: Callable[..., Any], *arguments: Any) -> float:
    started = time.process_time()
    jax.block_until_ready(work(*arguments))
    return time.process_time() - started


@jax.jit
def _gradient(model: Any, position: Any) -> Any:
    return jax.grad(model.logdensity_fn)(position)


def _measure(X: np.ndarray, y: np.ndarray) -> tuple[float, float, float]:
    """Return the seconds of finding the mode, of the warm-up, and of one gradient."""
    model: Any = cdajax.from_arrays(X, y)  # a new one, since a model remembers its mode
    mode = _seconds(model.initial_position)
    position = model.initial_position()
    warm_up = _seconds(cdajax.calibration_adaptation(model).run, jax.random.key(0), position)
    on_device = jax.block_until_ready(jax.device_put(model))
    return mode, warm_up, _seconds(_gradient, on_device, position)


def main(rows: int) -> None:
    X, y = logistic_data(rows, -11.13, [0.5, -0.5, 0.25, -0.25])
    _measure(X, y)  # compiles
    mode, warm_up, gradient = np.median([_measure(X, y) for _ in range(_REPEATS)], axis=0)
    print(f"A gradient over all {rows:,} rows takes {gradient:.3g} s.")
    for name, seconds in {"Finding the mode": mode, "Warm-up": warm_up, "All of set-up": mode + warm_up}.items():
        print(f"{name} takes {seconds:.2f} s, or as long as {seconds / gradient:.1f} gradients.")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000)
