"""Values that carry labels are matched by them, or refused. They are never paired by position against their labels."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cdajax.errors import InputError, suggest

LINE_INDEX = "file line"  # the name of an index that holds each row's line in its file


def names_of_columns(table: Any) -> list | None:
    """Return those of a pandas, Polars or Arrow table, and None for anything else."""
    names = getattr(table, "columns", None)
    return None if names is None else list(table.column_names if hasattr(type(table), "column_names") else names)


def index_of(values: Any, axis: int = 0) -> Any:
    """Return the labels along an axis of a pandas or xarray object, and None for anything that has only positions."""
    if axis >= getattr(values, "ndim", 0):
        return None
    if hasattr(values, "dims") and hasattr(values, "indexes"):
        return values.indexes.get(values.dims[axis])
    return values.axes[axis] if hasattr(values, "iloc") else None


def check_aligned(columns: Mapping[str, Any], index: Any = None) -> None:
    """Require that those of `columns` that have an index all have the same. The keys are what messages call them.

    If `index` is a pandas index, it is that of the model's rows, and they must have it too.
    """
    indexes = {what: own for what, values in columns.items() if (own := index_of(values)) is not None}
    _check_indexes({"the model's rows": index, **indexes} if hasattr(index, "get_indexer") else indexes)


def _check_indexes(indexes: Mapping[str, Any]) -> None:
    """Require that pandas indexes of one length are equal. Other lengths are left to the checks of shapes."""
    lines = [index for index in indexes.values() if index.name == LINE_INDEX]
    if all(index.is_monotonic_increasing and index.equals(lines[0]) for index in lines):
        indexes = {what: index for what, index in indexes.items() if index.name != LINE_INDEX}  # a file, in its order
    first = next(iter(indexes), "")
    for what, index in indexes.items():
        if len(index) != len(own := indexes[first]) or index.equals(own):
            continue
        row = next((row for row, (a, b) in enumerate(zip(own, index, strict=True)) if _differ(a, b)), None)
        if row is not None:
            raise InputError(
                f"The indexes of {first} and {what} differ: row {row} is labelled {own[row]} in the first and "
                f"{index[row]} in the second. Take both from one frame, or put the second in the first's order with "
                ".loc[first.index]. If the rows are already in the same order, pass its .to_numpy()."
            )


def _differ(first: Any, second: Any) -> bool:
    """Missing labels are not equal to themselves, and comparing pandas' NA gives no boolean."""
    is_equal = first == second
    return not (isinstance(is_equal, bool | np.bool_) and is_equal) and repr(first) != repr(second)


def in_order(values: Any, names: Sequence[str], what: str) -> Any:
    """Put what is labelled by coefficients in the order of `names`: a dict, a Series, or a matrix with such labels."""
    if isinstance(values, Mapping):
        entries = list(values.values())
        return [entries[place] for place in _places(values, names, what)]
    indexes = [index_of(values, axis) for axis in range(len(getattr(values, "shape", ())))]
    if len(indexes) == 2 and indexes[1] is None:
        indexes[1] = getattr(values, "columns", None)  # Polars
    # pandas numbers from 0 whatever nobody has labelled, and Polars calls such columns column_0, column_1, ...
    found = [None if own is None or _is_unlabelled(own) else _places(own, names, what) for own in indexes]
    orders = [order for order in found if order is not None]
    if not orders or set(values.shape) != {len(names)}:
        return values
    return np.asarray(values)[np.ix_(*(order or orders[0] for order in found))]


def _is_unlabelled(labels: Iterable[Any]) -> bool:
    return all(label in (place, f"column_{place}") for place, label in enumerate(labels))


def _places(labels: Iterable[Any], names: Sequence[str], what: str) -> list[int]:
    texts, known = list(map(str, labels)), set(names)
    for text, count in Counter(texts).items():
        if text not in known:
            raise InputError(
                f"{what} has a value for {text!r}, which is not a coefficient. {suggest(text, names)} Rename it, or "
                "pass a plain array in that order."
            )
        if count > 1:
            raise InputError(f"{what} has {count} values for {text!r}. Keep one.")
    places = {text: place for place, text in enumerate(texts)}
    if absent := [name for name in names if name not in places]:
        raise InputError(f"{what} has no value for {', '.join(map(repr, absent[:20]))}. Give one for each coefficient.")
    return [places[name] for name in names]
