"""Standardising the columns, so that their units cannot harm the arithmetic."""

from typing import NamedTuple

import numpy as np

from cdajax.runtime.arrays import host_blocks
from cdajax.terms.base import Term
from cdajax.terms.design import Design
from cdajax.terms.ragged import Ragged


class Scaling(NamedTuple):
    """The map from a row x to (x − center)/scale. Columns are centred only if an `intercept` column can absorb it."""

    center: np.ndarray
    scale: np.ndarray
    intercept: int | None

    @classmethod
    def of(cls, from_user: np.ndarray) -> "Scaling":
        """Undo `from_user`."""
        centers = from_user - np.diag(from_user.diagonal())
        return cls(
            centers.sum(axis=0), from_user.diagonal(), int(centers.any(axis=1).argmax()) if centers.any() else None
        )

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


def _weighted_sum(weights: np.ndarray, X: np.ndarray) -> np.ndarray:
    # Not by BLAS, whose rounding depends on the processor: a checkpoint must know its model on another node.
    return np.einsum("i,ij->j", weights, X)


def _moments(X: Term, size: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's mean and variance, and whether it is binary.

    Blocks are written out in full, so that no bit of the result depends on how the columns are stored.
    """
    total = size.sum()
    first = X[np.argmax(size > 0, keepdims=True)].dense()[0]
    drift, variance = np.zeros_like(first), np.zeros_like(first)
    is_binary = np.ones(len(first), bool)
    for block in host_blocks(X):
        values = X[block].dense()
        drift += _weighted_sum(size[block], values - first) / total
        is_binary &= size[block] @ ((values != 0) & (values != 1)) == 0
    mean = first + drift
    for block in host_blocks(X):
        variance += _weighted_sum(size[block], (X[block].dense() - mean) ** 2) / total
    return mean, variance, is_binary


def measure_columns(X: Design, size: np.ndarray) -> Scaling:
    """Return the scaling of `X`. A row counts `size` times, so that grouping equal rows changes no default prior."""
    mean, variance, is_binary = X.terms[0].moments(size) if isinstance(X.terms[0], Ragged) else _moments(X, size)
    # A column that varies only by rounding is constant: scaling it up would turn that rounding into a predictor.
    is_constant = np.sqrt(variance) <= 1e-15 * np.abs(mean)
    scale = np.where(is_binary, 1.0, np.where(is_constant, np.abs(mean), np.sqrt(variance)))
    candidates = np.flatnonzero(is_constant & (mean != 0))
    if not len(candidates):
        return Scaling(np.zeros_like(mean), scale, None)
    intercept = int(candidates[np.argmax(mean[candidates] == 1)])
    scale[intercept], mean[intercept] = mean[intercept], 0.0
    return Scaling(mean, scale, intercept)
