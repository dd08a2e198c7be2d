"""Checksums that travel with a model, so that even compiled code can tell which model a kernel was tuned on."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import GetAttrKey

from cdajax.runtime.arrays import Leaf, host_blocks


@jax.tree_util.register_static
@dataclass(frozen=True)
class Shape:
    """A model's number of rows, the length of its θ, and each group's number of effects.

    `given` names what `Model.given` has replaced. If that undid a merging of rows, `merged_rows` is their old number.
    """

    rows: int
    unknowns: int
    groups: tuple[int, ...]
    given: frozenset[str] = frozenset()
    merged_rows: int | None = None


class Stamp(NamedTuple):
    """A `checksum` for each part of a model. `rows` covers the outcomes, the family and the design.

    `rows` and `groups` are those of the model as it was built. `offsets` is None unless `Model.given` set them.
    """

    rows: Leaf
    groups: Leaf
    priors: Leaf
    shape: Shape
    offsets: Leaf = None


def contiguous_blocks(leaf: Any) -> Iterator[np.ndarray]:
    """Yield an array's entries in order, a few at a time, so that no layout calls for a whole copy."""
    leaf = np.atleast_1d(leaf)
    for block in host_blocks(leaf.reshape(len(leaf), -1)) if leaf.size else ():
        yield np.ascontiguousarray(leaf[block])


def checksum(tree: Any, context: object = "") -> np.ndarray:
    """Return a checksum (2,) of a pytree's arrays and of the text of `context`.

    Its halves are small whole numbers, so a cast of a whole model to float32 keeps them. Arrays that are being traced
    cannot be read, and give NaN, which equals no checksum.
    """
    total = zlib.crc32(repr(context).encode())
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            return np.full(2, np.nan)
        for block in contiguous_blocks(leaf):
            total = zlib.crc32(block.data, total)
    return np.array(divmod(total, 2**16), float)


def register_stamped(cls: type, data_fields: Sequence[str], meta_fields: Sequence[str] = ()) -> None:
    """Make a dataclass a pytree whose last child is its cached property `stamp`. Fields not named stay on the host.

    The stamp is no field, so that `dataclasses.replace` drops it and the new model finds its own.
    """
    keys = [*map(GetAttrKey, data_fields), GetAttrKey("stamp")]

    def flatten(model: Any) -> tuple[list, tuple]:
        return [(key, getattr(model, key.name)) for key in keys], tuple(getattr(model, name) for name in meta_fields)

    def unflatten(meta: tuple, children: Any) -> Any:
        *data, stamp = children
        model = cls(**dict(zip([*data_fields, *meta_fields], [*data, *meta], strict=True)))
        vars(model)["stamp"] = stamp
        return model

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
