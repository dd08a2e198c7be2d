"""Calls of `cdajax.sample` that are interrupted at a deadline, as by Ctrl-C, and keep the draws made until then."""

import signal
import threading
import time
import timeit
from typing import Any

import cdajax
from experiments.benchmarks.programs.cdajax_sample import ANSWER_DRAWS, as_fit
from experiments.benchmarks.terms.cell import Clock
from experiments.cases import build_model
from experiments.machine import count_cores, peak_gigabytes

_LOOP_SECONDS = 0.2


def _sample(model: Any, clock: Clock, **keywords: Any) -> Any:
    """Return None if the deadline came before the first draw."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with it ignored
    timer = threading.Timer(clock.left(), signal.raise_signal, [signal.SIGINT])
    try:
        timer.start()
        return cdajax.sample(model, **keywords)
    except KeyboardInterrupt:
        return None
    finally:
        timer.cancel()


def _row(result: Any, clock: Clock) -> dict[str, Any]:
    seconds, peak = clock.spent(), peak_gigabytes()
    if result is None:
        return {"setup_seconds": seconds, "peak_gb": peak}
    from experiments.benchmarks.terms.scores import sampled_row  # late, so that the fit is not charged for it

    draws, sampling = as_fit(result)
    row = sampled_row(draws, sampling, seconds - sampling)
    if "n_steps" in result.sample_stats:
        row["steps_per_draw"] = float(result.sample_stats["n_steps"].mean())
    attrs = result.posterior.attrs
    return row | {"seconds": seconds, "peak_gb": peak, "ran": attrs["sampler"], "problems": attrs["problems"]}


def _gradient_seconds(model: Any, timer: Any) -> float:
    """Return the least time of a gradient of the log density, inside a compiled loop as a sampler has it."""
    import jax

    def step(position: Any, model: Any) -> Any:
        gradient = jax.grad(model.logdensity_fn)(position)
        return jax.tree.map(lambda value, slope: value + 1e-12 * slope, position, gradient)

    @jax.jit
    def climb(count: int, position: Any, model: Any) -> Any:
        return jax.lax.fori_loop(0, count, lambda _, position: step(position, model), position)

    def seconds(count: int) -> float:
        return min(timeit.repeat(lambda: jax.block_until_ready(climb(count, *data)), timer=timer, number=1, repeat=3))

    with jax.enable_x64(True):
        data = jax.device_put((model.initial_position(), model))
        count = 1 + int(_LOOP_SECONDS / max(seconds(1), 1e-4))
        return seconds(count) / count


def answer(spec: dict[str, Any], clock: Clock, **keywords: Any) -> dict[str, Any]:
    return _row(_sample(build_model(spec), clock, ess=ANSWER_DRAWS, **keywords), clock)


def nuts(spec: dict[str, Any], clock: Clock, **keywords: Any) -> dict[str, Any]:
    """A run that is stopped in its warm-up shows no steps, so the gradient is timed on its own, as if on all cores."""
    model = build_model(spec)
    row = _row(_sample(model, clock, sampler="nuts", ess=ANSWER_DRAWS, progress=False, **keywords), clock)
    from experiments.benchmarks.terms.scores import IDEAL_STEPS

    if "ess" not in row:
        seconds = _gradient_seconds(model, time.process_time)
        row |= {"gradients_per_second": count_cores() / seconds, "credited_steps": IDEAL_STEPS}
    return row


def steps(spec: dict[str, Any], clock: Clock, **keywords: Any) -> dict[str, Any]:
    """Measure a short sparse fit's memory, a step of one chain, and a gradient, which reads each non-zero twice."""
    model = build_model(spec)
    built = peak_gigabytes()
    result = _sample(model, clock, **keywords)
    row = {"peak_gb": peak_gigabytes(), "non_zeros": spec["rows"] * (1 + int(spec["columns"] * spec["filled"]))}
    note = f"{built:.2f} GB with the model built; {clock.spent():.0f} s in all"
    if result is None:
        return row | {"reason": f"stopped before its first draw, so the peak may be too low; {note}"}
    draws, seconds = as_fit(result)
    row["step_seconds"] = seconds / (draws.shape[0] * draws.shape[1])
    row["gradient_seconds"] = _gradient_seconds(model, time.perf_counter)
    return row | {"reason": f"{result.posterior.attrs['sampler']}: {draws.shape[0]} × {draws.shape[1]} draws; {note}"}
