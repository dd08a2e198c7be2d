"""JAX's functions of single rows, on NumPy's arrays.

Compiling a pass over a model's rows takes longer than the few passes that set-up makes. So NumPy makes them, and only
a family's own functions are compiled: for one length, which serves every model.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import numpy as np

from cdajax.runtime.arrays import aligned_empty, namespace, slices

LENGTH = 2**14


def _filled(values: np.ndarray) -> np.ndarray:
    if len(values) == LENGTH:
        return values
    padded = aligned_empty((LENGTH,))
    padded[: len(values)], padded[len(values) :] = values, 1
    return padded


def elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let ``function(static, *arrays, **shared)`` take NumPy's arrays and return them, in float64.

    `static` is hashable, and the `arrays` broadcast. Results may have further axes before theirs.
    """
    compiled = jax.jit(function, static_argnums=0)

    @wraps(function)
    def call(static: Any, *arrays: Any, **shared: Any) -> Any:
        if namespace(arrays, shared) is not np:
            return function(static, *arrays, **shared)
        wide = np.broadcast_arrays(*(np.asarray(array, float) for array in arrays))
        shape, size, flat = wide[0].shape, wide[0].size, [array.ravel() for array in wide]

        def join(*pieces: Any) -> np.ndarray:
            whole = np.asarray(pieces[0]) if len(pieces) == 1 else np.concatenate(pieces, axis=-1)
            return whole[..., :size].reshape(whole.shape[:-1] + shape)

        with jax.enable_x64(True), jax.core.eval_context():
            parts = ([_filled(array[part]) for array in flat] for part in slices(max(size, 1), LENGTH))
            return jax.tree.map(join, *(compiled(static, *part, **shared) for part in parts))

    return call


@elementwise
def apply(function: Callable[..., Any], *arrays: Any) -> Any:
    """Call an elementwise `function` that is the same object each time."""
    return function(*arrays)
