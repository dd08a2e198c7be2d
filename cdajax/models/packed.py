"""A copy of the rows for reading at random, with all that belongs to a row side by side.

Each array that a random row is read from costs a cache miss, and a model has one or two for each term.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from cdajax.models.host_passes import map_on_host
from cdajax.models.rows import Rows
from cdajax.runtime.arithmetic import stored
from cdajax.runtime.arrays import Leaf, aligned_empty
from cdajax.terms import map_rows, row_arrays

_MOST_BYTES = 800e6
_LEAST_READS = 256


def _widths(arrays: list[Leaf]) -> list[int]:
    return [math.prod(array.shape[1:]) for array in arrays]


def pack(rows: Rows, column: np.ndarray, reads: float) -> np.ndarray | None:
    """Return `rows` and a further `column` as one table of floats, unless so many `reads` a step would not repay it."""
    widths = _widths(row_arrays((rows, column)))
    # Where one array is most of a row, the row lies together as it is.
    if reads < _LEAST_READS or 8 * len(column) * sum(widths) > _MOST_BYTES or max(widths) > 8 * len(widths):
        return None
    table = aligned_empty((len(column), sum(widths)))
    map_on_host(lambda *block: np.column_stack(row_arrays(block)).T, rows, column, into=table.T)
    return table


def read(rows: Rows, column: Array, packed: Array | None, index: Array) -> tuple[Rows, Array]:
    """Return the `rows` at `index` and their entries of `column`, from the table of `pack` if there is one."""
    index = stored(index)  # or it would be worked out again for each entry of a row
    if packed is None:
        return rows.take(index), rows.look_up(column, index)
    whole = Rows(*rows), column
    ends = np.cumsum(_widths(row_arrays(whole)))
    pieces = iter(jnp.split(rows.look_up(packed, index), ends[:-1], axis=1))
    return map_rows(lambda array: next(pieces).reshape(-1, *array.shape[1:]).astype(jnp.result_type(array)), whole)
