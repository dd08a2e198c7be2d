"""Finding the rows that share all their predictors, which add up to one row."""

import numpy as np

from cdajax.runtime.arrays import gather, host_blocks
from cdajax.terms import Design, as_term, row_arrays

_WORTH_MERGING_BELOW = 0.95


def _hash_rows(tables: list[Design]) -> np.ndarray:
    """Add up a hash of each entry, which is 0 for a zero. The result does not depend on how a row is stored."""
    hashes = np.zeros(tables[0].shape[0], np.uint64)
    rng = np.random.default_rng(0)
    for table in tables:
        multipliers = rng.integers(2**64, size=(2, table.count), dtype=np.uint64) | np.uint64(1)
        for term, own in table.places():
            columns, values = term.entries()
            for block in host_blocks(values):
                first, second = multipliers[:, own][:, columns[block] if len(columns) > 1 else columns]
                bits = np.add(values[block], 0.0, dtype=np.float64).view(np.uint64)  # adding 0 turns −0 into 0
                bits = (bits ^ (bits >> np.uint64(32))) * first
                hashes[block] += np.einsum("ij,ij->i", bits ^ (bits >> np.uint64(29)), second)
    return hashes


def _may_repeat(tables: list[Design]) -> bool:
    """Look at 20√n rows. If merging is worth it, they hold at least 20 equal pairs on average."""
    num_rows = tables[0].shape[0]
    if num_rows < 10_000:
        return True
    rows = np.unique(np.random.default_rng(0).integers(num_rows, size=int(20 * num_rows**0.5)))
    return len(np.unique(_hash_rows([table[rows] for table in tables]))) < len(rows)


def find_duplicates(design: Design, *keys: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Group the rows that agree in `design` and in all of `keys`, each of shape (n,) or (n, k).

    Returns one row's position for each group and each row's group, or None if few rows repeat.
    """
    tables = [design, *(Design.of(as_term(key.reshape(len(key), -1))) for key in keys)]
    if not _may_repeat(tables):
        return None
    hashes = _hash_rows(tables)
    ordered = np.sort(hashes)
    is_first = np.concatenate([[True], ordered[1:] != ordered[:-1]])
    del ordered
    if is_first.mean() > _WORTH_MERGING_BELOW:
        return None

    order = np.argsort(hashes)
    group = np.empty(len(order), np.int32)
    group[order] = np.cumsum(is_first, dtype=np.int32) - 1
    leaders = order[is_first]
    for table in (array.reshape(len(array), -1) for array in row_arrays(tables)):
        if any((table[block] != gather(table, leaders[group[block]])).any() for block in host_blocks(table)):
            return None  # two different rows share a hash; unmerged rows are slower, but right
    return leaders, group
