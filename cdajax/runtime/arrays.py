"""Operations that serve NumPy's arrays on the host and JAX's in a program, and large arrays on the host."""

import mmap
from collections.abc import Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

# An array in a pytree that is built from NumPy arrays on the host, and holds JAX arrays once it is traced.
Leaf: TypeAlias = Any


def namespace(*trees: Any) -> Any:
    """Return `jax.numpy` if any leaf is JAX's. Otherwise NumPy does the work, in float64 and with nothing compiled."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(trees)) else np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def matmul(left: Leaf, right: Leaf) -> Leaf:
    return left @ right if namespace(left, right) is np else jnp.matmul(left, right, precision="highest")


def gather(values: Leaf, index: Leaf) -> Leaf:
    """Return ``values[index]``, without the checks that indices made by this package do not need."""
    if namespace(values, index) is np:
        is_matrix = isinstance(values, np.ndarray) and values.flags.c_contiguous and values.ndim > 1
        is_rows = is_matrix and isinstance(index, np.ndarray) and index.dtype.kind == "i"
        # For whole rows of a matrix, `take` is several times as fast.
        return values.take(index, axis=0) if is_rows else values[index]
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_up(values: Leaf, index: Leaf, count: int) -> Leaf:
    """Return the `count` sums of `values` (n, ...) by `index` (n,): the transpose of `gather`."""
    if namespace(values, index) is jnp:
        zeros = jnp.zeros((count, *values.shape[1:]), values.dtype)
        return zeros.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    if values.ndim == 1:
        return np.bincount(index, values, count)
    return sparse.csc_array((np.ones(len(index)), index, np.arange(len(index) + 1)), (count, len(index))) @ values


def leading(values: Leaf, like: Leaf) -> Leaf:
    """Give `values` further axes, so that it lines up with the first axes of `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def slices(count: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def host_blocks(X: Any) -> Iterator[slice]:
    """Yield slices of the rows of `X`, each small enough for the cache."""
    return slices(X.shape[0], max(256, 65536 // X.shape[1]))


def aligned_empty(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """Allocate on a 64-byte boundary, which lets JAX on CPU use the array without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned_copy(values: np.ndarray) -> np.ndarray:
    copy = aligned_empty(values.shape, values.dtype.type)
    copy[...] = values
    return copy


def release_pages(array: np.ndarray) -> None:
    """Stop counting a read-only memory map as this process's memory. Any later use reads it from its file again."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    if isinstance(array.base, mmap.mmap) and getattr(array, "mode", None) == "r" and hasattr(mmap, "MADV_DONTNEED"):
        array.base.madvise(mmap.MADV_DONTNEED)
