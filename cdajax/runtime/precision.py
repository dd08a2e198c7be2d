"""Using one model in both precisions.

Once a compiled function has closed over a NumPy array, JAX keeps that array's conversion and hands it out again when
64-bit has been switched the other way. Programs then fail on mismatched types, until JAX's caches are cleared.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

from cdajax.runtime.forks import check_not_forked

# Whatever captures a model captures its small matrices too, so the rows need not be copied to find out.
_LARGEST_CHECKED = 2**20


def _release(model: object) -> None:
    arrays = [leaf for leaf in jax.tree.leaves(model) if isinstance(leaf, np.ndarray) and leaf.size <= _LARGEST_CHECKED]
    if any(np.asarray(jax.device_put(array)).dtype != jax.dtypes.canonicalize_dtype(array.dtype) for array in arrays):
        jax.clear_caches()


@contextmanager
def in_precision(model: object, dtype: str) -> Iterator[None]:
    """Switch JAX to `dtype` and back, clearing its caches only if they hold `model` in the other precision."""
    check_not_forked()
    try:
        with jax.enable_x64(dtype == "float64"):
            _release(model)
            yield
    finally:
        _release(model)
