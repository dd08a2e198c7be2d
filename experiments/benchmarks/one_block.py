"""The kernel as one block of a larger sampler: a sweep with a changing prior or offset, beside the fixed model's step.

``python -m experiments.benchmarks.one_block [CASE[:CHAINS] ...]``
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cdajax
from experiments.benchmarks.settings import Config, require_known
from experiments.cases import build_case
from experiments.config import CONFIGS, read_config
from experiments.measures import number, worst_mixing

_CASES = [
    *("flights_8h:1", "flights_8h:4", "flights_8h:64", "flights_5h_carrier:1"),
    *("simulated_1e5:4", "simulated_1e7:4", "datacar:1", "flights_crossed:1"),
]
_WAVE = 0.2  # the most by which an offset differs from the warm-up's
_SECONDS, _TURNS, _FIRST_STEPS, _MOST_OFFSET_ROWS = 0.7, 8, 10, 1_000_000


def _program(sweep: Callable[..., Any], chains: int) -> Callable[..., Any]:
    """Return a function that makes up to 4,096 sweeps, and keeps their draws."""

    def chain(count: jax.Array, state: Any, key: jax.Array) -> Any:
        def step(index: jax.Array, carry: tuple) -> tuple:
            state = sweep(jax.random.fold_in(key, index), carry[0])
            return state, carry[1].at[index].set(state.position["beta"])

        return jax.lax.fori_loop(0, count, step, (state, jnp.zeros((4096, len(state.position["beta"])))))

    if chains > 1:
        return jax.jit(jax.vmap(chain, (None, 0, 0)))
    first, stacked = partial(jax.tree.map, lambda leaf: leaf[0]), partial(jax.tree.map, lambda leaf: leaf[None])
    return jax.jit(lambda count, *one: stacked(chain(count, *first(one))))


def measure(model: Any, num_rows: int, chains: int) -> dict[str, tuple[float, float]]:
    """Return each kind of sweep's seconds and effective draws, for one chain. The kinds take turns at being timed."""
    scales = np.append(20.0, np.ones(len(model.names) - 1))
    model = model.given(prior=cdajax.Normal(0, scales))
    (state, parameters), _ = cdajax.calibration_adaptation(model).run(jax.random.key(0), model.initial_position())
    wave = _WAVE * jnp.sin(jnp.arange(num_rows, dtype=float))

    def given_sweep(change: Callable[[jax.Array], dict], key: jax.Array, state: Any) -> Any:
        # Another block's value stands in as a function of the key, so that it costs nothing and adds no correlation.
        factor = 1 + 0.05 * jnp.sin(jax.random.key_data(key)[0].astype(float))
        algorithm = cdajax.cda(model.given(**change(factor)), **parameters)
        return algorithm.step(key, algorithm.init(state.position))[0]

    sweeps: dict[str, Callable[..., Any]] = {
        "fixed": lambda key, state: cdajax.cda(model, **parameters).step(key, state)[0],
        "prior": partial(given_sweep, lambda factor: {"prior": cdajax.Normal(0, factor * scales)}),
    }
    if num_rows <= _MOST_OFFSET_ROWS and chains <= 4:
        sweeps["offset"] = partial(given_sweep, lambda factor: {"offset": (1 + factor / 100) * wave})
    programs = {name: _program(sweep, chains) for name, sweep in sweeps.items()}
    states = dict.fromkeys(sweeps, jax.tree.map(lambda leaf: jnp.stack([leaf] * chains), state))
    counts, seconds = dict.fromkeys(sweeps, _FIRST_STEPS), {name: [] for name in sweeps}  # type: ignore[var-annotated]
    draws: dict[str, list] = {name: [] for name in sweeps}
    for turn in range(-2, _TURNS):
        for name, program in programs.items():
            keys, started = jax.random.split(jax.random.key(turn + 2), chains), time.perf_counter()
            states[name], made = jax.block_until_ready(program(counts[name], states[name], keys))
            each = (time.perf_counter() - started) / counts[name]
            if turn == -1:
                counts[name] = int(np.clip(_SECONDS / each, 50, 4096))
            elif turn >= 0:
                seconds[name].append(each / chains)
                draws[name].append(np.asarray(made)[:, : counts[name]])

    def per_sweep(parts: list) -> float:
        joined = np.concatenate(parts, axis=1)
        mixing = worst_mixing(joined.reshape(2 * chains, -1, joined.shape[2]))
        return min(mixing["ess_bulk"], mixing["ess_tail"]) / joined[..., 0].size

    return {name: (float(np.median(seconds[name])), per_sweep(draws[name])) for name in sweeps}


def main(cases: list[str]) -> None:
    config = read_config(CONFIGS / "benchmark.toml", Config)
    require_known("case", [case.partition(":")[0] for case in cases], config.cases)
    for name, _, chains in (case.partition(":") for case in cases):
        model, outcomes = build_case(config.cases[name].model.model_dump(exclude_none=True))
        found = measure(model, len(outcomes), int(chains or 4))
        best = found["fixed"][1] / found["fixed"][0]
        figures = (
            f"{kind} {number(1e6 * seconds)} µs, {ess:.2f} effective draws ({ess / seconds / best:.2g}×)"
            for kind, (seconds, ess) in found.items()
        )
        print(f"{name}, {len(outcomes):,} rows, {chains or 4} chains: {'; '.join(figures)}", flush=True)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main(sys.argv[1:] or _CASES)
