"""Refusing to compute in a forked process, where JAX would wait for ever on threads that a fork does not copy."""

import os
import sys

from cdajax.errors import InputError

_is_stranded = False


def _note_fork() -> None:
    """JAX has no public way to ask whether it has started, and importing it here would slow the command down."""
    global _is_stranded
    _is_stranded = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def check_not_forked() -> None:
    """Raise an error if this process was forked from one in which JAX had started."""
    if _is_stranded:
        raise InputError(
            "This process was forked after JAX had started its threads, so it would hang. Start workers with 'spawn', "
            "as in multiprocessing.get_context('spawn').Pool(), or use joblib's default backend."
        )
