"""Passes over the rows that NumPy makes, in blocks and on all cores; see `cdajax.runtime.elementwise`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from cdajax.models.rows import Rows
from cdajax.runtime.arrays import slices
from cdajax.runtime.elementwise import LENGTH
from cdajax.runtime.threads import map_reduce

_MOST_BLOCK_ENTRIES = 2**22


def _blocks(rows: Rows) -> list[slice]:
    return list(slices(len(rows.y), min(LENGTH, _MOST_BLOCK_ENTRIES // max(rows.design.count, 1))))


def reduce_on_host(function: Callable[..., Any], rows: Rows, *columns: np.ndarray, join: Any = np.add) -> Any:
    """Join the pytrees ``function(block of rows, *blocks of columns)``."""

    def of_block(block: slice) -> Any:
        return function(rows.take(block), *(column[block] for column in columns))

    return map_reduce(of_block, partial(jax.tree.map, join), _blocks(rows))


def map_on_host(function: Callable[..., Any], rows: Rows, *columns: np.ndarray, into: np.ndarray) -> np.ndarray:
    """Fill `into` (..., n) with ``function(block of rows, *blocks of columns)``, and return it."""

    def of_block(block: slice) -> None:
        into[..., block] = function(rows.take(block), *(column[block] for column in columns))

    map_reduce(of_block, lambda *_: None, _blocks(rows))
    return into
