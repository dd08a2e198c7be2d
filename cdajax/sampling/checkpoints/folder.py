"""Reading a checkpoint folder.

It holds ``warmup`` (the journal of tuning), ``labels``, ``draws-FIRST`` (consecutive draws, never changed) and the last
two ``state-STEPS``. Each file is an archive of ``{"run": what identifies the run, "content": ...}``.

Orbax would not do: it restores damaged arrays without a word, never falls back to an older state, and rewrites all the
draws at each save.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cdajax.kernels.chains import Moments
from cdajax.sampling.checkpoints.archive import DamagedFile, read_archive
from cdajax.sampling.record import Record, Snapshot

SUFFIX = ".safetensors"


@dataclass
class Folder:
    """The files at `path`. `check_run` sees each whole file's identity, and raises if it is not the one wanted."""

    path: Path
    check_run: Callable[[dict[str, Any]], None] = lambda run: None
    damaged: list[str] = field(default_factory=list)

    def file(self, kind: str, number: int | None = None) -> Path:
        return self.path / (kind + ("" if number is None else f"-{number:010d}") + SUFFIX)

    def numbers(self, kind: str) -> list[int]:
        """Return the numbers of the files of one kind, highest first."""
        endings = (path.stem.removeprefix(f"{kind}-") for path in self.path.glob(f"{kind}-*{SUFFIX}"))
        return sorted((int(ending) for ending in endings if ending.isdecimal()), reverse=True)

    def read(self, kind: str, number: int | None = None) -> Any:
        """Return a file's content, or None if it is missing or damaged."""
        path = self.file(kind, number)
        try:
            archive = read_archive(path)
        except DamagedFile:
            self.damaged += [path.name] if path.exists() else []
            return None
        self.check_run(archive["run"])
        return archive["content"]

    def latest(self, capacity: int | None = None) -> tuple[Snapshot | None, Record]:
        """Return the newest state whose draws are all whole, and up to `capacity` of those draws."""
        contents = (self.read("state", steps) for steps in self.numbers("state"))
        states = [Snapshot(**each | {"moments": Moments(*each["moments"])}) for each in contents if each is not None]
        stored = states[0].num_draws if states else 0
        record = Record(stored if capacity is None else capacity)
        while record.count < (wanted := min(stored, record.capacity)):
            pieces = self.read("draws", record.count)
            if pieces is None:
                self.damaged.append(self.file("draws", record.count).name)
                break
            record.append(pieces)

        usable = (state for state in states if record.count >= wanted or state.num_draws <= record.count)
        snapshot = next(usable, None)
        record.count = min(record.count, snapshot.num_draws if snapshot else 0)
        if self.damaged:
            fallback = f"the checkpoint at {snapshot.num_draws:,} draws" if snapshot else "the start of the chains"
            names = ", ".join(dict.fromkeys(self.damaged))
            warnings.warn(f"Missing or damaged in {self.path}: {names}. Falling back to {fallback}.", stacklevel=2)
        return snapshot, record
