"""Keeping a run's checkpoint folder up to date. `cdajax.sampling.checkpoints.folder` describes the files."""

import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from cdajax.adaptation.journal import JOURNAL_VERSION
from cdajax.sampling.checkpoints.archive import write_archive
from cdajax.sampling.checkpoints.folder import Folder
from cdajax.sampling.checkpoints.identity import check_same_run
from cdajax.sampling.checkpoints.lock import held
from cdajax.sampling.record import Record, Snapshot
from cdajax.sampling.result import versions

_LEAST_SECONDS, _MOST_SECONDS = 2.0, 60.0
# A save is due after this share of the time that the process has run, and this many times its fixed cost.
_SHARE_AT_RISK, _COST_MULTIPLE = 0.1, 50
_MOST_FILE_BYTES = 2**27


def _tuner() -> dict[str, Any]:
    return versions() | {"journal_version": JOURNAL_VERSION}


class Checkpoint:
    """A run's folder: what it held at the start, and saving to it. On several hosts all read it and one writes."""

    def __init__(self, path: Path, run: dict[str, Any], labels: Any, draws: int, is_writer: bool) -> None:
        self._folder = Folder(path, lambda stored: check_same_run(path, stored, run))
        self._run, self._labels, self._is_writer = run, labels, is_writer
        warmup = self._folder.read("warmup")
        # The journal holds this release's inner workings. Another release tunes afresh, and keeps the draws.
        self.journal: dict[str, Any] = warmup["entries"] if warmup and warmup["versions"] == _tuner() else {}
        self._has_labels = self._folder.read("labels") is not None
        self.snapshot, self.record = self._folder.latest(draws)
        self._saved_steps, self._saved_count = (
            (self.snapshot.steps, self.snapshot.num_draws) if self.snapshot else (-1, 0)
        )
        self._started = self._last_save = time.monotonic()
        self._cost, self._journal_has_news = 0.0, False
        self._thread = ThreadPoolExecutor(1)
        self._pending: Future | None = None

    def is_due(self) -> bool:
        now = time.monotonic()
        interval = min(max(_SHARE_AT_RISK * (now - self._started), _LEAST_SECONDS), _MOST_SECONDS)
        is_idle = self._pending is None or self._pending.done()
        return self._is_writer and is_idle and now - self._last_save >= max(interval, _COST_MULTIPLE * self._cost)

    def _write(self, kind: str, number: int | None, content: Any) -> None:
        started = time.monotonic()
        write_archive(self._folder.file(kind, number), {"run": self._run, "content": content})
        if kind in ("state", "warmup"):
            self._cost = time.monotonic() - started

    def _submit(self, write: Callable[[], None]) -> None:
        """Write while the run goes on."""
        self.wait()
        self._last_save = time.monotonic()
        self._pending = self._thread.submit(write) if self._is_writer else None

    def wait(self) -> None:
        """Let the last save finish. If it failed the run goes on, and the next save makes up for it."""
        pending, self._pending = self._pending, None
        try:
            if pending is not None:
                pending.result()
        except OSError as error:
            message = (
                f"Could not save a checkpoint in {self._folder.path}: {error}. The last one is whole. Free some space."
            )
            warnings.warn(message, stacklevel=2)

    def note_journal_entry(self) -> None:
        self._journal_has_news = True
        if self.is_due():
            self.save_journal()

    def save_journal(self) -> None:
        if self._journal_has_news:
            content = {"versions": _tuner(), "entries": dict(self.journal)}
            self._submit(lambda: self._write("warmup", None, content))
            self._journal_has_news = False

    def save(self, snapshot: Snapshot) -> None:
        self._submit(lambda: self._write_state(snapshot))

    def _write_labels(self) -> None:
        if not self._has_labels:
            self._write("labels", None, self._labels)
            self._has_labels = True

    def _write_state(self, snapshot: Snapshot) -> None:
        """Write the draws before the state that needs them, and drop a state only once two later ones stand."""
        if snapshot.steps == self._saved_steps:
            return
        # Files past the last good state are damaged, or left by a run that was killed before it wrote its state.
        self._remove("state", lambda steps: steps > self._saved_steps)
        self._remove("draws", lambda first: first >= self._saved_count)
        self._write_labels()
        _write_draws(self.record, self._saved_count, snapshot.num_draws, self._write)
        self._write("state", snapshot.steps, snapshot._asdict())
        self._remove("state", lambda steps: steps < self._saved_steps)
        self._saved_steps, self._saved_count = snapshot.steps, snapshot.num_draws

    def _remove(self, kind: str, is_spare: Callable[[int], bool]) -> None:
        for number in filter(is_spare, self._folder.numbers(kind)):
            self._folder.file(kind, number).unlink(missing_ok=True)

    def close(self) -> None:
        self.save_journal()
        if self.snapshot is not None:  # a finished run saves no state, and its labels may be damaged
            self._submit(self._write_labels)
        self.wait()
        self._thread.shutdown()


def _write_draws(record: Record, first: int, end: int, write: Callable[[str, int, Any], None]) -> None:
    per_draw = sum(piece.nbytes for group in record.between(0, 1).values() for piece in group.values())
    length = max(_MOST_FILE_BYTES // max(per_draw, 1), 1)
    for start in range(first, end, length):
        write("draws", start, record.between(start, min(start + length, end)))


@contextmanager
def open_checkpoint(path: Path, run: dict[str, Any], labels: Any, draws: int, is_writer: bool) -> Iterator[Checkpoint]:
    with held(path) if is_writer else nullcontext():
        checkpoint = Checkpoint(path, run, labels, draws, is_writer)
        try:
            yield checkpoint
        finally:
            checkpoint.close()
