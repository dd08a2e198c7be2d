"""The time that JAX spends compiling, apart from the rest."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax

# Tracing, lowering, and compiling or loading from the persistent cache.
_COMPILE_EVENTS = "/jax/core/compile/"


@dataclass
class Stopwatch:
    seconds: float = 0.0
    compile_seconds: float = 0.0


def covered(spans: Iterable[tuple[float, float]]) -> float:
    """Return the length of the union of `spans`. They nest, since tracing one function traces those that it calls."""
    total, reached = 0.0, float("-inf")
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total


@contextmanager
def stopwatch() -> Iterator[Stopwatch]:
    """Yield a record that holds, after the block, how long it took and how much of that was compiling."""
    watch, spans, started = Stopwatch(), [], time.perf_counter()

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith(_COMPILE_EVENTS):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield watch
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
        watch.seconds, watch.compile_seconds = time.perf_counter() - started, covered(spans)
