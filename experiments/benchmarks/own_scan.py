"""The kernel in a user's own `scan` over 64 chains, beside the best NUTS.

``python -m experiments.benchmarks.own_scan [CASE ...]``
"""

import sys
import time
from typing import Any

import jax
import numpy as np

import cdajax
from experiments.benchmarks.ratios import CONVERGED_BELOW
from experiments.benchmarks.settings import Config, require_known
from experiments.cases import build_model
from experiments.config import CONFIGS, read_config
from experiments.measures import number, worst_mixing

_CHAINS, _DRAWS = 64, 2500
_NUTS_RUNS = "nuts_mapped", "nuts_vmapped"


def _efficiency(draws: np.ndarray, seconds: float) -> float:
    mixing = worst_mixing(draws)
    return min(mixing["ess_bulk"], mixing["ess_tail"]) / seconds if mixing["r_hat"] < CONVERGED_BELOW else np.nan


def in_own_scan(model: Any) -> float:
    """Return the efficiency of a program with no threads and no compiler options of its own, on its second call."""
    (state, parameters), _ = cdajax.calibration_adaptation(model).run(jax.random.key(0), model.initial_position())
    step = jax.vmap(cdajax.cda(model, **parameters).step)

    def one_step(states: Any, keys: jax.Array) -> tuple[Any, jax.Array]:
        states, _ = step(keys, states)
        return states, states.position["beta"]

    run = jax.jit(lambda states, keys: jax.lax.scan(one_step, states, keys))
    keys = jax.random.split(jax.random.key(1), (2, _DRAWS, _CHAINS))
    states, _ = jax.block_until_ready(run(jax.tree.map(lambda leaf: np.stack([leaf] * _CHAINS), state), keys[0]))
    started = time.perf_counter()
    draws = np.asarray(run(states, keys[1])[1])
    return _efficiency(draws.swapaxes(0, 1), time.perf_counter() - started)


def in_sample(model: Any, **keywords: Any) -> float:
    posterior = cdajax.sample(model, progress=False, **keywords).posterior
    return _efficiency(posterior["beta"].values, posterior.attrs["sampling_time"])


def main(names: list[str]) -> None:
    config = read_config(CONFIGS / "benchmark.toml", Config)
    require_known("case", names, config.cases)
    for name in names:
        model = build_model(config.cases[name].model.model_dump(exclude_none=True))
        own, ours = in_own_scan(model), in_sample(model, chains=_CHAINS, draws=_DRAWS)
        nuts = np.nanmax([in_sample(model, **config.runs[run].model_dump(exclude_none=True)) for run in _NUTS_RUNS])
        figures = f"own scan {number(own)} ({number(own / nuts)}×), `sample` {number(ours)} ({number(ours / nuts)}×)"
        print(f"{name}, effective draws a second: NUTS {number(nuts)}, {figures}", flush=True)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main(sys.argv[1:] or ["flights_8h", "flights_5h_carrier"])
