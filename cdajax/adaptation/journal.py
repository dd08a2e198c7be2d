"""Warm-up that can go on from where it stopped.

Warm-up is a deterministic program on the host. Its costly stages note their results in a journal, and when the program
runs again with that journal, it reads them back. Results are *plain*: arrays and numbers, in lists and dicts.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# Raise this when warm-up changes its stages or their results, so that an older journal is not read back.
JOURNAL_VERSION = 6

_Journal = tuple[dict[str, Any], Counter[str], Callable[[], None]]
_open_journal: ContextVar[_Journal | None] = ContextVar("journal", default=None)


@contextmanager
def keeping_journal(entries: dict[str, Any], on_entry: Callable[[], None]) -> Iterator[None]:
    """Let the stages inside read from `entries` and add to it. `on_entry` is called after each addition."""
    token = _open_journal.set((entries, Counter(), on_entry))
    try:
        yield
    finally:
        _open_journal.reset(token)


def resumable_loop(name: str, count: int, body: Callable[[int, Any], Any], carry: Any) -> Any:
    """Repeat ``carry = body(index, carry)``, skipping what the journal has. `body` must not alter its argument."""
    entries, uses, on_entry = _open_journal.get() or ({}, Counter(), lambda: None)
    uses[name] += 1
    key = f"{name} {uses[name]}"
    first, carry = entries.get(key, (0, carry))
    for index in range(first, count):
        carry = body(index, carry)
        entries[key] = index + 1, carry
        on_entry()
    return carry


def remembered(name: str, compute: Callable[[], Any]) -> Any:
    """Return ``compute()``, or what the journal has for it."""
    return resumable_loop(name, 1, lambda *_: compute(), None)
