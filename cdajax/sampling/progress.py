"""Progress: a bar for a person who is watching, and plain lines for a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

Report = Callable[[str, int, int], None]

_SECONDS_BETWEEN_LINES = 10


def _plain_lines() -> Report:
    last_stage, last_line, first_time, first_done = "", 0.0, 0.0, 0

    def report(stage: str, done: int, total: int) -> None:
        nonlocal last_stage, last_line, first_time, first_done
        now = time.monotonic()
        if stage != last_stage:
            first_time, first_done = now, done
        elif done != total and now - last_line < _SECONDS_BETWEEN_LINES:
            return
        line = f"cdajax: {stage}" + (f" {done}/{total}" if total else "")
        if first_done < done < total:
            line += (
                f", about {timedelta(seconds=round((now - first_time) * (total - done) / (done - first_done)))} left"
            )
        print(line, file=sys.stderr, flush=True)
        last_stage, last_line = stage, now

    return report


@contextmanager
def progress_reporter(is_wanted: bool) -> Iterator[Report]:
    """Yield a function of (stage, steps done, steps in all), where 0 in all means unknown. It writes to stderr."""
    if not is_wanted:
        yield lambda stage, done, total: None
        return

    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        yield _plain_lines()
        return
    with Progress(console=console, transient=True) as bar:
        task = bar.add_task("", total=None)
        yield lambda stage, done, total: bar.update(task, description=stage, completed=done, total=total or None)
