"""A group term: one effect for each level of a factor, held as an index array."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse


def gather(values: Array, index: Array) -> Array:
    """Return ``values[index]``, without the checks that indices made by this package do not need."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_up(values: Array, index: Array, count: int) -> Array:
    """Return the `count` sums of `values` by `index`: the transpose of `gather`."""
    return jnp.zeros(count, values.dtype).at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Term:
    """`count` effects u, which add ``covariate * u[index]`` to the linear predictors.

    `index` is None when row i has level i, and `covariate` is None for an intercept. Otherwise both have shape (n,).
    """

    index: Array | None
    covariate: Array | None
    name: str = field(metadata={"static": True})
    count: int = field(metadata={"static": True})

    def by_row(self, values: Array) -> Array:
        """Give each row its level's entry of `values`."""
        return values if self.index is None else gather(values, self.index)

    def by_level(self, values: Array) -> Array:
        """Sum the rows' `values` within each level."""
        return values if self.index is None else add_up(values, self.index, self.count)

    def predictor(self, effects: Array) -> Array:
        return self.by_row(effects) if self.covariate is None else self.by_row(effects) * self.covariate

    def on_host(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the index and the covariate in full."""
        index = np.arange(self.count) if self.index is None else np.asarray(self.index)
        return index, np.ones(len(index)) if self.covariate is None else np.asarray(self.covariate, float)

    def matrix(self) -> sparse.csr_array:
        """Return `predictor` as a sparse matrix (n, count), for work on the host."""
        index, covariate = self.on_host()
        return sparse.csr_array((covariate, index, np.arange(len(index) + 1)), shape=(len(index), self.count))

    def level_values(self, column: np.ndarray) -> np.ndarray | None:
        """Return the value that `column` (n,) has in each level, or None if it varies within one."""
        index, _ = self.on_host()
        values = np.zeros(self.count, column.dtype)
        values[index] = column
        return values if np.array_equal(values[index], column) else None
