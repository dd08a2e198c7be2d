"""Importing large packages, which is a third of a short fit's time."""

import gc
from importlib import import_module
from types import ModuleType


def load_module(name: str) -> ModuleType:
    """Import with the garbage collector paused. It would walk the growing heap many times and find nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return import_module(name)
    finally:
        if was_enabled:
            gc.enable()
