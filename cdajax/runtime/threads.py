"""Work on several cores. XLA compiles and runs a small program on one, and lets go of Python meanwhile."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial, reduce
from importlib import import_module
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from cdajax.runtime.platforms import accelerator_form

_SHARES = 8
_IS_SHARING = threading.Lock()


def count_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _blas() -> ThreadpoolController:
    import_module("scipy.linalg")  # XLA calls SciPy's LAPACK, which must be loaded to be found
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _sharing_cores(threads: int) -> Iterator[None]:
    """Hold BLAS to each thread's share of the cores. Otherwise its own threads spin on the others' and halve the speed.

    The limit is the whole process's, so only the first to ask sets it.
    """
    with ExitStack() as stack:
        if _IS_SHARING.acquire(blocking=False):
            stack.callback(_IS_SHARING.release)
            allowed = [library.num_threads for library in _blas().lib_controllers]
            stack.enter_context(_blas().limit(limits=min([max(count_cores() // threads, 1), *allowed])))
        yield


def together(first: Callable[[], Any], *others: Callable[[], Any]) -> list[Any]:
    """Call the functions at the same time, the first on this thread, and return their results."""
    is_wide, device, form = jax.enable_x64.value, jax.default_device.value, accelerator_form.value

    def call(function: Callable[[], Any]) -> Any:
        with jax.enable_x64(is_wide), jax.default_device(device), accelerator_form(form):  # each thread has its own
            return function()

    with _sharing_cores(1 + len(others)), ThreadPoolExecutor(max(len(others), 1)) as pool:
        later = pool.map(call, others)
        return [first(), *later]


def map_reduce(function: Callable[[Any], Any], join: Callable[[Any, Any], Any], items: Sequence[Any]) -> Any:
    """Join the results of `function`, on several cores and in an order that does not depend on their number.

    As in a compiled program, an overflow gives no warning.
    """
    shares = [items[first::_SHARES] for first in range(min(_SHARES, len(items)))]
    workers = min(count_cores(), len(shares))

    def work(worker: int) -> list[Any]:
        with np.errstate(all="ignore"):
            return [reduce(join, map(function, share)) for share in shares[worker::workers]]

    done = together(*(partial(work, worker) for worker in range(workers)))
    with np.errstate(all="ignore"):
        return reduce(join, (done[share % workers][share // workers] for share in range(len(shares))))
