"""What a term must provide, and all that follows from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np
from scipy import sparse

from cdajax.runtime.arrays import Leaf, add_up, aligned_copy, gather, leading

if TYPE_CHECKING:
    from cdajax.terms.levels import Levels

STATIC = {"static": True}


@dataclass(frozen=True, kw_only=True)
class Term(ABC):
    """`count` effects, and the matrix (n, count) by which they add to the linear predictors of n rows.

    A term is a pytree whose arrays have the rows on their first axis. It needs only `entries`, and overrides whatever
    it can do faster. Every method serves both NumPy's arrays and JAX's.

    Attributes
    ----------
    has_scale
        Whether the effects have a learned standard deviation. A result then holds them as ``u_NAME`` and ``sd_NAME``.
        They are independent normals, unless the model has a `cdajax.models.structures.Structure` for them. Effects with
        no scale are coefficients in ``beta``, or belong to a structure that takes its scale from another term.
    """

    count: int = field(metadata=STATIC)
    name: str = field(default="", metadata=STATIC)
    has_scale: bool = field(default=False, metadata=STATIC)
    is_dense: ClassVar[bool] = False
    is_bounded: ClassVar[bool] = True  # whether its largest effect tells usefully how far any row can move

    @abstractmethod
    def entries(self) -> tuple[Leaf, Leaf]:
        """Return the columns and the values (n, k) of each row's entries. Spare places have the value 0.

        A dense term gives its columns once, as (1, k).
        """

    def stored_values(self) -> np.ndarray:
        """Return a matrix that holds all the values of the entries, in any layout."""
        return self.entries()[1]

    def labels(self) -> list:
        return list(range(self.count))

    def predictor(self, effects: Leaf) -> Leaf:
        """Return what `effects` (count, ...) add to the rows, as (n, ...)."""
        columns, values = self.entries()
        picked = gather(effects, columns)
        return (picked * leading(values, picked)).sum(axis=1)

    def variances(self, of_effects: Leaf) -> Leaf:
        """Return the variances (n,) of `predictor`, for independent effects whose own are `of_effects`."""
        columns, values = self.entries()
        return (gather(of_effects, columns) * values**2).sum(axis=1)

    def reach(self) -> tuple[float, float, int]:
        """Return the lowest and the highest value of an entry, and a row's number of entries, on the host."""
        values = self.entries()[1]
        return values.min(), values.max(), values.shape[1]

    def allowances(self, of_effects: np.ndarray) -> np.ndarray:
        """Return each row's allowance, if an entry c, as `reach` counts them, gets c² times its effect's."""
        return self.variances(of_effects)

    def column_squares(self, weights: np.ndarray) -> np.ndarray:
        """Return the diagonal of this term's `cross` with itself, on the host."""
        columns, values = np.broadcast_arrays(*self.entries())
        return np.bincount(columns.ravel(), (values**2 * weights[:, None]).ravel(), self.count)

    def transpose(self, weights: Leaf) -> Leaf:
        """Return the transpose of `predictor` at `weights` (n, ...), as (count, ...)."""
        columns, values = self.entries()
        products = weights[:, None] * leading(values, weights[:, None])
        return add_up(products.reshape(-1, *weights.shape[1:]), columns.reshape(-1), self.count)

    def cross(self, other: "Term", weights: Leaf) -> Leaf:
        """Return AᵀWB, where A is this term's matrix, B is the other's and W is the diagonal of `weights` (n,)."""
        if other.is_dense:
            return self.transpose(other.dense() * weights[:, None])
        if self.is_dense:
            return other.cross(self, weights).T
        (columns, values), (other_columns, other_values) = self.entries(), other.entries()
        places = columns[:, :, None] * other.count + other_columns[:, None, :]
        products = (values * weights[:, None])[:, :, None] * other_values[:, None, :]
        return add_up(products.reshape(-1), places.reshape(-1), self.count * other.count).reshape(self.count, -1)

    def dense(self) -> Leaf:
        """Return the matrix in full. For many rows, take a block of them first."""
        columns, values = self.entries()
        places = np.arange(len(values))[:, None] * self.count + columns
        return add_up(values.reshape(-1), places.reshape(-1), len(values) * self.count).reshape(-1, self.count)

    def matrix(self) -> sparse.csr_array:
        """Return the matrix for SciPy."""
        columns, values = np.broadcast_arrays(*self.entries())
        rows = np.repeat(np.arange(len(values)), values.shape[1])
        return sparse.csr_array((values.ravel().astype(float), (rows, columns.ravel())), shape=self.shape)

    def map_rows(self, function: Callable[[Leaf], Leaf]) -> Self:
        """Apply `function` to each array that has the rows on its first axis."""
        return jax.tree.map(function, self)

    def __getitem__(self, rows: Any) -> Self:
        return self.map_rows(lambda array: array[rows])

    @property
    def shape(self) -> tuple[int, int]:
        return len(row_arrays(self)[0]), self.count

    def absorb(self, center: np.ndarray, scale: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        """Do as much of (x − `center`)/`scale` as costs no memory. Return the term, and what is left to do."""
        return self, center, scale

    def settled(self) -> Self:
        """Return the term as a model keeps it, once its rows are in their final order."""
        return self.map_rows(aligned_copy)

    def for_passes(self) -> "Term":
        """Return the term as a program keeps it for many calls of `predictor`, and for nothing else."""
        return self

    def in_use(self) -> tuple[np.ndarray, Self]:
        """Return the positions of the effects that these rows need, and the term for those effects alone."""
        return np.arange(self.count), self

    def partition(self) -> "Levels | None":
        """Return the term as `Levels` if each row has one effect. Its effects can then be moved one by one."""
        return None


def from_entries(columns: np.ndarray, values: Leaf, count: int) -> sparse.csr_array:
    """Return the matrix with `count` columns that has these entries (n, k), which are neither sorted nor merged."""
    starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
    entries = np.broadcast_to(values, columns.shape).ravel(), columns.ravel(), starts
    return sparse.csr_array(entries, (len(columns), count))


def map_rows(function: Callable[[Leaf], Leaf], tree: Any) -> Any:
    """Apply `function` to a pytree of terms and of other arrays that have the rows on their first axis."""

    def is_term(part: Any) -> bool:
        return isinstance(part, Term)

    return jax.tree.map(
        lambda part: part.map_rows(function) if is_term(part) else function(part), tree, is_leaf=is_term
    )


def row_arrays(tree: Any) -> list[Leaf]:
    """Return the arrays that `map_rows` visits."""
    found: list[Leaf] = []
    map_rows(found.append, tree)
    return found
