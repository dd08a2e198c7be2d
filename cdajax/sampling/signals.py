"""Stopping a run on request, at a point from which it can go on."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

# EX_TEMPFAIL: the job is not done, and running it again will go on with it.
REQUEUE_STATUS = 75
SCHEDULER_SIGNALS = tuple(getattr(signal, name) for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name))


@dataclass
class Stop:
    """The `signal` that asked the run to stop, or 0. Until `is_deferred`, a signal raises `KeyboardInterrupt` too."""

    signal: int = 0
    is_deferred: bool = False

    def handle(self, number: int, frame: Any) -> None:
        is_first, self.signal = not self.signal, number
        # A scheduler may repeat itself while the run saves. A person who does wants out at once.
        if (is_first and not self.is_deferred) or (not is_first and number == signal.SIGINT):
            raise KeyboardInterrupt

    def check(self) -> None:
        """Raise again, in case a library swallowed the exception."""
        if self.signal:
            raise KeyboardInterrupt


@contextmanager
def listening(for_scheduler: bool) -> Iterator[Stop]:
    """Catch Ctrl-C, and if asked a scheduler's signals, after which the process exits with `REQUEUE_STATUS`."""
    stop = Stop()
    numbers = (signal.SIGINT, *(SCHEDULER_SIGNALS if for_scheduler else ()))
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, stop.handle) for number in numbers if is_main}
    try:
        yield stop
    except KeyboardInterrupt:
        if stop.signal not in SCHEDULER_SIGNALS:
            raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if stop.signal in SCHEDULER_SIGNALS:
        raise SystemExit(REQUEUE_STATUS)
