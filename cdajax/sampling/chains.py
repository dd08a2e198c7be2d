"""A plan's chains on their devices."""

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from cdajax.adaptation.plan import Plan
from cdajax.errors import InputError
from cdajax.kernels.cda import each_part
from cdajax.kernels.chains import Moments, Stretch, stretch_length
from cdajax.options import Settings
from cdajax.random.streams import as_key, key_words
from cdajax.runtime.platforms import on_accelerator
from cdajax.sampling.batches import in_batches
from cdajax.sampling.checkpoints.identity import digest
from cdajax.sampling.devices import Layout
from cdajax.sampling.float32 import Frame
from cdajax.sampling.record import Snapshot


class Chains:
    """They remember their states and how many `steps` they have taken. A stretch has at most `length` draws.

    If the plan samples in a `frame`, draws and positions are converted as they reach the host.
    """

    def __init__(
        self, plan: Plan, key: Array, settings: Settings, layout: Layout, snapshot: Snapshot | None, frame: Frame | None
    ) -> None:
        self._plan, self._keep, self._layout, self._frame = plan, settings.keep, layout, frame
        shapes = plan.sampler.model.variable_shapes
        if on_accelerator():
            sampler = replace(plan.sampler, parameters=each_part(plan.sampler.parameters, "settled"))
            self._plan = plan._replace(sampler=sampler)
        self._sampler = layout.place(self._plan.sampler)
        self.length = stretch_length(plan.sampler.model, settings.chains, settings.keep)

        rest = [name for name in shapes if name not in (settings.keep or shapes)]
        zeros = {name: np.zeros((settings.chains, *shapes[name]), settings.dtype) for name in rest}
        moments = snapshot.moments if snapshot else Moments(0, zeros, zeros)
        self.steps = snapshot.steps if snapshot else 0
        self._check_hosts_agree()
        starts = plan.starts
        if snapshot is not None:
            starts = snapshot.positions if frame is None else frame.enter(snapshot.positions)
            starts = {name: leaf.astype(settings.dtype) for name, leaf in starts.items()}
        words = key_words(key, settings.chains)
        self._place = place = in_batches(layout, self._sampler, words, starts, moments, self.length, self._keep)
        self._keys, self._moments = as_key(place.scatter(words)), Moments(moments.steps, *place.scatter(moments[1:]))
        self._states = place.start(self._sampler, place.scatter(starts))
        if snapshot is not None:
            self._restore(snapshot)
        self.discard(0)  # compile now, so that it does not count as sampling

    @cached_property
    def _kernel(self) -> str:
        sampler = self._plan.sampler
        return digest(sampler.parameters, (self._plan.name, sampler.settings))

    def _check_hosts_agree(self) -> None:
        """Each host tunes for itself. Any tuning is exact, but hosts that share out rows must take the same steps."""
        if not self._layout.spans_hosts:
            return
        shapes = digest((), [np.shape(leaf) for leaf in jax.tree.leaves(self._plan.sampler)])
        mark = int((self._kernel if self._layout.row_shards > 1 else shapes)[:7], 16)
        steps, marks = self._layout.from_hosts(self.steps, mark).T
        if np.ptp(steps):
            raise InputError("The hosts found different checkpoints. Put the folder on a file system that they share.")
        if np.ptp(marks):
            raise InputError("The hosts tuned different kernels. Give them the same data, versions and processors.")

    def _restore(self, snapshot: Snapshot) -> None:
        fresh, structure = jax.tree.flatten(self._states)
        is_alike = [leaf.shape[1:] for leaf in fresh] == [leaf.shape[1:] for leaf in snapshot.leaves]
        if is_alike and snapshot.kernel == self._kernel:
            self._states = jax.tree.unflatten(structure, self._place.scatter(snapshot.leaves))
        else:
            warnings.warn(
                "Tuning came out differently here, as it can on other hardware or versions. The chains go on from "
                "their saved positions and are still exact, but will not repeat an uninterrupted run bit for bit.",
                stacklevel=2,
            )

    def _leave(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return values if self._frame is None else self._frame.leave(values)

    def _advance(self, count: int, thin: int) -> Stretch:
        arguments = self._keys, self._states, self.steps, count, thin, self.length, self._keep, self._moments
        stretch = self._place.advance(self._sampler, *arguments)
        self._states, self.steps = jax.block_until_ready(stretch.states), self.steps + count * thin
        return stretch

    def discard(self, num_steps: int) -> None:
        self._advance(num_steps, 1)

    def draw(self, count: int, thin: int) -> dict[str, dict[str, np.ndarray]]:
        """Return `count` more draws and their statistics, each (chain, draw, ...)."""
        stretch = self._advance(count, thin)
        self._moments = stretch.moments._replace(steps=self._moments.steps + count * thin)
        buffers = self._place.gather({"draws": stretch.draws, "stats": stretch.stats}, axis=1)
        pieces = jax.tree.map(lambda buffer: buffer[:count].swapaxes(0, 1), buffers)
        return pieces | {"draws": self._leave(pieces["draws"])}

    def moments(self) -> Moments:
        return Moments(self._moments.steps, *self._place.gather(self._moments[1:]))

    def snapshot(self, count: int, attrs: dict[str, Any]) -> Snapshot:
        states = self._place.gather(self._states)
        positions = self._leave(states.position)
        return Snapshot(self.steps, count, positions, self._kernel, jax.tree.leaves(states), self.moments(), attrs)
