"""Writing a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cdajax.errors import InputError


@contextmanager
def replacing(path: Path, *, makes_folder: bool = False) -> Iterator[Path]:
    """Yield a path beside `path`, and then rename it, so that a failure leaves an earlier file as it was."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        if makes_folder:
            path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error}. Free some space, or choose a writable folder.") from None
    finally:
        with suppress(OSError):
            partial.unlink()
