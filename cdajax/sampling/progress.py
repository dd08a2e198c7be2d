"""Progress: a bar for a person who is watching, and plain lines for a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

Report = Callable[[str, int, int], None]

_SECONDS_BETWEEN_LINES = 4.0


class _PlainLines:
    """A line as a stage begins or ends, and one every few seconds in between, even while nothing is reported."""

    def __init__(self) -> None:
        self.lock, self.is_over = threading.Lock(), threading.Event()
        self.stage, self.line, self.first_done = "", "", 0
        self.began = self.written = time.monotonic()

    def _write(self, line: str) -> None:
        print(f"cdajax: {line}", file=sys.stderr, flush=True)
        self.written = time.monotonic()

    def report(self, stage: str, done: int, total: int) -> None:
        with self.lock:
            now, is_new = time.monotonic(), stage != self.stage
            if is_new:
                self.stage, self.began, self.first_done = stage, now, done
            self.line = f"{stage} {done}/{total}" if total else ""
            if self.first_done < done < total:
                left = (now - self.began) * (total - done) / (done - self.first_done)
                self.line += f", about {timedelta(seconds=round(left))} left"
            if is_new or done == total:
                self._write(self.line or stage)

    def remind(self) -> None:
        while not self.is_over.wait(self.written + _SECONDS_BETWEEN_LINES - time.monotonic()):
            with self.lock:
                if (now := time.monotonic()) >= self.written + _SECONDS_BETWEEN_LINES:
                    so_far = timedelta(seconds=round(now - self.began))
                    self._write(self.line or f"{self.stage or 'starting'}, {so_far} so far")


@contextmanager
def progress_reporter(is_wanted: bool) -> Iterator[Report]:
    """Yield a function of (stage, steps done, steps in all), where 0 in all means unknown. It writes to stderr."""
    if not is_wanted:
        yield lambda stage, done, total: None
        return

    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(stderr=True)
    if console.is_terminal or console.is_jupyter:
        with Progress(*Progress.get_default_columns(), TimeElapsedColumn(), console=console, transient=True) as bar:
            task = bar.add_task("", total=None)
            yield lambda stage, done, total: bar.update(task, description=stage, completed=done, total=total or None)
        return
    lines = _PlainLines()
    reminder = threading.Thread(target=lines.remind, daemon=True)
    reminder.start()
    try:
        yield lines.report
    finally:
        lines.is_over.set()
        reminder.join()
