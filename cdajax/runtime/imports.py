"""Importing large packages, which is a third of a short fit's time."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module


@contextmanager
def without_collector() -> Iterator[None]:
    """Pause the garbage collector. During an import it would walk the growing heap many times and find nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


load_module = without_collector()(import_module)
