"""Work for Python to do while XLA compiles the kernel. Any earlier, it would take turns with set-up and stall it."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any


class _Queue(threading.local):
    def __init__(self) -> None:
        self.waiting: list[Callable[[], Any]] = []
        self.started: dict[Callable[[], Any], Future] = {}


_queue = _Queue()


@contextmanager
def meanwhile(work: Callable[[], Any]) -> Iterator[None]:
    """Offer `work`, which may never run, and whose errors are dropped. If it has begun, leaving waits for it."""
    _queue.waiting.append(work)
    try:
        yield
    finally:
        if work in _queue.started:
            wait([_queue.started.pop(work)])
        elif work in _queue.waiting:
            _queue.waiting.remove(work)


def before_compiling(lower: Callable[[], Any]) -> None:
    """Begin the work on offer, the latest first, once `lower` has done Python's own part of compiling."""
    if _queue.waiting:
        lower()
        pool = ThreadPoolExecutor(1)
        while _queue.waiting:
            work = _queue.waiting.pop()
            _queue.started[work] = pool.submit(work)
        pool.shutdown(wait=False)
