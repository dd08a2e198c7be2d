"""Standardising the columns, so that their units cannot harm the arithmetic."""

import mmap
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class Scaling(NamedTuple):
    """The map from a row x to (x − center)/scale. Columns are centred only if an `intercept` column can absorb it."""

    center: np.ndarray
    scale: np.ndarray
    intercept: int | None

    def from_user(self) -> np.ndarray:
        """Return the matrix that takes coefficients in the user's units to standardised ones."""
        matrix = np.diag(self.scale)
        if self.intercept is not None:
            matrix[self.intercept] += self.center
        return matrix

    def to_user(self) -> np.ndarray:
        """Return the inverse of `from_user`."""
        matrix = np.diag(1 / self.scale)
        if self.intercept is not None:
            matrix[self.intercept] -= self.center / self.scale / self.scale[self.intercept]
        return matrix

    def apply(self, X: np.ndarray) -> np.ndarray:
        design = aligned_empty(X.shape)
        for block in host_blocks(X):
            design[block] = (X[block] - self.center) / self.scale
        return design


def host_blocks(X: np.ndarray) -> Iterator[slice]:
    """Yield slices of the rows of `X`, each small enough for the cache."""
    length = max(256, 65536 // X.shape[1])
    return (slice(start, start + length) for start in range(0, len(X), length))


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


def _weighted_sum(weights: np.ndarray, X: np.ndarray) -> np.ndarray:
    # Not by BLAS, whose rounding depends on the processor: a checkpoint must know its model on another node.
    return np.einsum("i,ij->j", weights, X)


def measure_columns(X: np.ndarray, size: np.ndarray) -> Scaling:
    """Return the scaling of `X`. A row counts `size` times, so that grouping equal rows changes no default prior."""
    total = size.sum()
    first = X[np.argmax(size > 0)].astype(float)
    drift, variance = np.zeros_like(first), np.zeros_like(first)
    is_binary = np.ones(len(first), bool)
    for block in host_blocks(X):
        drift += _weighted_sum(size[block], X[block] - first) / total
        is_binary &= size[block] @ ((X[block] != 0) & (X[block] != 1)) == 0
    mean = first + drift
    for block in host_blocks(X):
        variance += _weighted_sum(size[block], (X[block] - mean) ** 2) / total

    # A column that varies only by rounding is constant: scaling it up would turn that rounding into a predictor.
    is_constant = np.sqrt(variance) <= 1e-15 * np.abs(mean)
    scale = np.where(is_binary, 1.0, np.where(is_constant, np.abs(mean), np.sqrt(variance)))
    candidates = np.flatnonzero(is_constant & (mean != 0))
    if not len(candidates):
        return Scaling(np.zeros_like(mean), scale, None)
    intercept = int(candidates[np.argmax(mean[candidates] == 1)])
    scale[intercept], mean[intercept] = mean[intercept], 0.0
    return Scaling(mean, scale, intercept)
