"""Chains that do not fit on the devices at once, and so take turns."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from cdajax.errors import InputError
from cdajax.kernels.chains import Moments, Sampler, Stretch
from cdajax.random.streams import as_key
from cdajax.sampling.devices import Layout, device_memory

_USABLE_SHARE, _MARGIN = 0.8, 0.9
_BLIND_CUT = 8  # for a program that is too large even to compile


def _part(layout: Layout, tree: Any, first: int) -> Any:
    """Put one batch of the chains on the devices. Copies of the first chains fill up the last batch."""
    index = first + np.arange(layout.num_chains)
    return layout.scatter(jax.tree.map(lambda leaf: np.asarray(leaf)[index % len(leaf)], tree))


@dataclass(frozen=True)
class Batches:
    """What `Chains` asks of a `Layout`, for `num_chains` that wait on the host. `layout` is that of one batch."""

    layout: Layout
    num_chains: int

    def scatter(self, tree: Any) -> Any:
        return tree

    def gather(self, tree: Any, axis: int = 0) -> Any:
        return tree

    def _join(self, parts: Any, axis: int = 0) -> Any:
        whole = (slice(None),) * axis + (slice(self.num_chains),)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis)[whole], *parts)

    @property
    def _firsts(self) -> range:
        return range(0, self.num_chains, self.layout.num_chains)

    def start(self, sampler: Sampler, positions: Any) -> Any:
        layout = self.layout
        return self._join(
            layout.gather(layout.start(sampler, _part(layout, positions, first))) for first in self._firsts
        )

    def advance(self, sampler: Sampler, keys: Any, states: Any, *arguments: Any) -> Stretch:
        (*steps, moments), layout = arguments, self.layout

        def of_batch(first: int) -> tuple:
            words, own, sums = _part(layout, (jax.random.key_data(keys), states, moments[1:]), first)
            stretch = layout.advance(sampler, as_key(words), own, *steps, Moments(moments.steps, *sums))
            return layout.gather((stretch.states, stretch.moments[1:])), layout.gather(stretch[1:3], axis=1)

        by_chain, by_draw = zip(*map(of_batch, self._firsts), strict=True)
        (states, sums), (draws, stats) = self._join(by_chain), self._join(by_draw, axis=1)
        return Stretch(states, draws, stats, Moments(moments.steps + steps[1] * steps[2], *sums))


def _bytes_needed(layout: Layout, sampler: Sampler, words: Any, starts: Any, moments: Moments, *static: Any) -> float:
    words, starts, sums = _part(layout, (words, starts, moments[1:]), 0)
    try:
        return layout.bytes_needed(sampler, as_key(words), starts, 0, 0, 1, *static, Moments(moments.steps, *sums))
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return math.inf


def in_batches(layout: Layout, sampler: Sampler, *arguments: Any) -> Layout | Batches:
    """Return `layout` if all its chains fit, and otherwise the fewest batches that do.

    The compiler says what a program needs, so this holds for any kernel. The program that fits is the one that runs.
    `arguments` are the chains' key words, starts and moments, and the `length` and `keep` of `advance`.
    """
    room, least, batch = _USABLE_SHARE * device_memory(), layout.num_devices // layout.row_shards, layout
    if room == math.inf:
        return layout
    data = sum(leaf.addressable_data(0).nbytes for leaf in jax.tree.leaves(sampler) if isinstance(leaf, jax.Array))
    known = 0, float(data)  # memory is about a straight line in the number of chains, through this and the latest
    while True:
        needed, width = _bytes_needed(batch, sampler, *arguments), batch.num_chains
        if needed > room:
            fewer = width / _BLIND_CUT
            if needed < math.inf:
                each, known = max((needed - known[1]) / (width - known[0]), 1), (width, needed)
                fewer = _MARGIN * (width - (needed - room) / each)
            width = max(int(fewer) // least * least, least) if width > least else 0
        width = int(layout.from_hosts(width).min())
        if width == batch.num_chains:
            return layout if batch is layout else Batches(batch, layout.num_chains)
        if width == 0:
            raise InputError(
                f"Even one chain needs more than the {room / 1e9:,.1f} GB that a device has room for. Split the rows "
                "over more devices with `row_shards`, or use dtype 'float32'."
            )
        batch = replace(layout, num_chains=math.ceil(layout.num_chains / math.ceil(layout.num_chains / width)))
