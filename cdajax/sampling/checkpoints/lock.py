"""Keeping other jobs out of a checkpoint folder, in a way that a killed job does not outlive."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from cdajax.errors import InputError

# What cluster mounts without `flock` answer. The last is Linux's own ENOTSUPP, which Python has no name for.
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524}
_LEASE_SECONDS = 30.0


def _acquire(path: Path) -> filelock.BaseFileLock:
    """Take the system's lock, which ends with the process. Failing that take a lease, which ends unless renewed."""
    lock: filelock.BaseFileLock = filelock.FileLock(path / "lock", fallback_to_soft=False)
    try:
        lock.acquire(blocking=False)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        lock = filelock.SoftFileLease(path / "lease", lease_duration=_LEASE_SECONDS)
        lock.acquire(timeout=1.5 * _LEASE_SECONDS)
    return lock


@contextmanager
def held(path: Path) -> Iterator[None]:
    """Hold the folder at `path`. If this made it and nothing is written there, it is removed again."""
    made = [folder for folder in (path, *path.parents) if not folder.exists()]
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock = _acquire(path)
    except filelock.Timeout:
        raise InputError(f"Another job is running in {path}. Wait for it to end, or choose another folder.") from None
    except (OSError, NotImplementedError) as error:
        raise InputError(f"Cannot keep checkpoints in {path}: {error}. Choose another folder.") from None
    try:
        yield
    finally:
        is_unused = made and all(file.name in ("lock", "lease") for file in path.iterdir())
        lock.release()
        with suppress(OSError):
            for folder in made if is_unused else ():
                (path / "lock").unlink(missing_ok=True)
                folder.rmdir()
