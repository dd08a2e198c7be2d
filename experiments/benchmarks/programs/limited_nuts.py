"""NumPyro's NUTS and nutpie's on a model of `term_models`, in float64, with a chain on each core until a deadline."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro
import pyarrow
from jax.flatten_util import ravel_pytree
from numpyro.infer.hmc import hmc
from numpyro.infer.util import constrain_fn, potential_energy

from experiments.benchmarks.programs.term_models import write_model
from experiments.benchmarks.terms.cell import Clock
from experiments.machine import peak_gigabytes

_JITTER = 0.1


class _Target(NamedTuple):
    """Functions of a flat position, and the `start`: the overall rate, no effects, and scales of a half."""

    potential: Callable[[Any], Any]
    reported: Callable[[Any], Any]
    start: np.ndarray

    def jittered(self, seed: Any) -> np.ndarray:
        return self.start + np.random.default_rng(seed).uniform(-_JITTER, _JITTER, len(self.start))


class _Chain(NamedTuple):
    """Each step's position, its leapfrog steps and the time at which it ended, warm-up included."""

    positions: np.ndarray
    leapfrogs: np.ndarray
    ends: np.ndarray

    def pace(self) -> float:
        """Return the gradients a second in the later half of the run."""
        middle = (len(self.ends) - 1) // 2
        return float(self.leapfrogs[middle + 1 :].sum() / (self.ends[-1] - self.ends[middle]))


def _target(spec: dict[str, Any], scaling_factor: float | None) -> _Target:
    os.environ["XLA_FLAGS"] = "--xla_cpu_experimental_ynn_fusion_type="  # as in `numpyro_nuts`
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # so that each chain computes on its own thread
    numpyro.enable_x64()
    numpyro.enable_validation(False)
    written, start = write_model(spec, scaling_factor), {}

    def note_site(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        transform, name = numpyro.distributions.biject_to(site["fn"].support), site["name"]
        value = written.intercept if name == "intercept" else np.log(0.5) * name.startswith("sd_")
        start[name] = np.full(transform.inverse_shape(site["fn"].shape()), value)
        return transform(jax.numpy.asarray(start[name]))

    jax.eval_shape(lambda: numpyro.handlers.substitute(written.model, substitute_fn=note_site)())
    flat, unravel = ravel_pytree(start)
    return _Target(
        lambda flat: potential_energy(written.model, (), {}, unravel(flat)),
        lambda flat: constrain_fn(written.model, (), {}, unravel(flat), return_deterministic=True)["reported"],
        np.asarray(flat),
    )


def _row(target: _Target, chains: list[_Chain], warmup: int, clock: Clock) -> dict[str, Any]:
    """The chains are cut to the shortest, and are charged only for the draws that are kept."""
    row: dict[str, Any] = {"setup_seconds": clock.spent(), "peak_gb": peak_gigabytes()}
    from experiments.benchmarks.terms import scores  # late, so that the program is not charged for ArviZ

    if (end := min(len(chain.ends) for chain in chains)) < warmup + scores.LEAST_DRAWS:
        if paces := [chain.pace() for chain in chains if len(chain.ends) > 1]:
            row["gradients_per_second"] = len(chains) * max(paces)
            row["credited_steps"] = scores.credited_steps([chain.leapfrogs for chain in chains])
        return row
    tuned, ended = np.mean([chain.ends[[warmup - 1, end - 1]] for chain in chains], axis=0)
    reported = jax.jit(lambda positions: jax.lax.map(target.reported, positions))
    draws = np.stack([reported(chain.positions[warmup:end]) for chain in chains])
    row["steps_per_draw"] = np.mean([chain.leapfrogs[warmup:end] for chain in chains])
    row |= {"means": draws.mean(axis=(0, 1)).tolist(), "sds": draws.std(axis=(0, 1)).tolist()}
    return row | scores.sampled_row(draws, ended - tuned, tuned - clock.launched)


def with_numpyro(
    spec: dict[str, Any], clock: Clock, *, chains: int, draws: int, warmup: int, seed: int, options: dict[str, Any]
) -> dict[str, Any]:
    """`options` has any `scaling_factor`, and keywords of NumPyro's kernel such as `dense_mass`."""
    options = dict(options)
    target = _target(spec, options.pop("scaling_factor", None))
    init, step = hmc(target.potential, algo="NUTS")
    begin = jax.jit(lambda start, key: init(start, warmup, rng_key=key, trajectory_length=None, **options))
    firsts = [begin(target.jittered([seed, k]), jax.random.key(seed * chains + k)) for k in range(chains)]
    advance = jax.jit(step).lower(firsts[0]).compile()

    def run(current: Any) -> _Chain:
        positions, leapfrogs, ends = [], [], []  # type: list[np.ndarray], list[int], list[float]
        while len(ends) < warmup + draws and clock.left():
            current = advance(current)
            positions.append(np.asarray(current.z))
            leapfrogs.append(int(current.num_steps))
            ends.append(time.time())
        return _Chain(np.array(positions), np.array(leapfrogs), np.array(ends))

    with ThreadPoolExecutor(chains) as pool:
        return _row(target, list(pool.map(run, firsts)), warmup, clock)


def with_nutpie(
    spec: dict[str, Any], clock: Clock, *, chains: int, draws: int, warmup: int, seed: int, options: dict[str, Any]
) -> dict[str, Any]:
    """`options` has any `scaling_factor`, and keywords of nutpie's `sample` such as `adaptation`."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    options = dict(options)
    target = _target(spec, options.pop("scaling_factor", None))
    compiled = jax.jit(jax.value_and_grad(lambda flat: -target.potential(flat))).lower(target.start).compile()

    def logdensity(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(flat)
        return float(value), np.asarray(gradient)

    def record(flat: np.ndarray) -> dict[str, np.ndarray]:
        return {"flat": np.array(flat), "end": np.array([time.time()])}  # nutpie does not say which chain calls

    size = len(target.start)
    variables = [np.dtype(float)] * 2, [(size,), (1,)], ["flat", "end"]
    peer = from_pyfunc(size, lambda: logdensity, lambda *_: record, *variables, make_initial_point_fn=target.jittered)
    sizes = {"chains": chains, "cores": chains, "draws": draws, "tune": warmup, "seed": seed}
    sampler = nutpie.sample(peer, **sizes, **options, progress_bar=False, blocking=False, return_raw_trace=True)
    try:
        trace = sampler.wait(timeout=clock.left())
    except TimeoutError:
        trace = sampler.abort()  # which lets each chain end its trajectory
    found = []
    for values, statistics in zip(*trace.get_arrow_trace(), strict=True):
        positions, ends = (pyarrow.record_batch(values).column(name).flatten().to_numpy() for name in ("flat", "end"))
        leapfrogs = pyarrow.record_batch(statistics).column("n_steps").to_numpy().astype(int)
        found.append(_Chain(positions.reshape(-1, size), leapfrogs, ends))
    return _row(target, found, warmup, clock)
