"""Finding the rows that share all their predictors, which add up to one row."""

import numpy as np

from cdajax.models.scaling import host_blocks

_WORTH_MERGING_BELOW = 0.95


def _hash_rows(tables: list[np.ndarray]) -> np.ndarray:
    hashes = np.zeros(len(tables[0]), np.uint64)
    rng = np.random.default_rng(0)
    for table in tables:
        multipliers = rng.integers(2**64, size=(2, table.shape[1]), dtype=np.uint64) | np.uint64(1)
        for block in host_blocks(table):
            bits = np.add(table[block], 0.0, dtype=np.float64).view(np.uint64)  # adding 0 turns −0 into 0
            bits = (bits ^ (bits >> np.uint64(32))) * multipliers[0]
            hashes[block] += (bits ^ (bits >> np.uint64(29))) @ multipliers[1]
    return hashes


def _may_repeat(tables: list[np.ndarray]) -> bool:
    """Look at 20√n rows. If merging is worth it, they hold at least 20 equal pairs on average."""
    num_rows = len(tables[0])
    if num_rows < 10_000:
        return True
    rows = np.unique(np.random.default_rng(0).integers(num_rows, size=int(20 * num_rows**0.5)))
    return len(np.unique(_hash_rows([table[rows] for table in tables]))) < len(rows)


def find_duplicates(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Group the rows that agree in all of `columns`, each of shape (n,) or (n, k).

    Returns one row's position for each group and each row's group, or None if few rows repeat.
    """
    tables = [column.reshape(len(column), -1) for column in columns]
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
    for table in tables:
        if any((table[block] != table[leaders[group[block]]]).any() for block in host_blocks(table)):
            return None  # two different rows share a hash; unmerged rows are slower, but right
    return leaders, group
