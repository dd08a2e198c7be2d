"""Many chains of any kernel, advanced in one compiled loop that takes the data as arguments."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import Array, lax

from cdajax.models import Model
from cdajax.random.streams import as_key, key_words, substream
from cdajax.runtime.platforms import on_accelerator

_LONGEST_STRETCH = 1000
# The C library keeps buffers up to this size for reuse. Larger ones are fresh memory each time, which is slow to touch.
_STRETCH_BYTES = 2**25
# On an accelerator the host looks at the count only once in a run of so many steps. The last run skips its spare ones.
_RUN = 32
# Statistics that add up over the steps of a draw, so that thinning hides none of them.
COUNTED = {"broken_bounds"}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampler:
    """A kernel with its data, as a pytree: ``factory(model, **parameters, **dict(settings))`` is its algorithm.

    `parameters` are traced. `settings` are hashable values that shape the program. The algorithm's state needs a
    `position`, and its info an `acceptance_rate`. Chains run under `vmap`, or in turn if `vectorize` is false. On a
    CPU they are split between threads, unless `threaded` is false.
    """

    factory: Callable[..., SamplingAlgorithm] = field(metadata={"static": True})
    model: Model
    parameters: dict[str, Any]
    settings: tuple[tuple[str, Any], ...] = field(default=(), metadata={"static": True})
    vectorize: bool = field(default=True, metadata={"static": True})
    threaded: bool = field(default=True, metadata={"static": True})

    def __post_init__(self) -> None:
        if isinstance(self.model, Model):  # JAX also builds trees of placeholders
            object.__setattr__(self, "model", self.model.bare())

    def algorithm(self) -> SamplingAlgorithm:
        return self.factory(self.model, **self.parameters, **dict(self.settings))

    def over_chains(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self.vectorize:
            return jax.vmap(function)(*arguments)
        return lax.map(lambda one: function(*one), arguments)


class Moments(NamedTuple):
    """Each chain's mean and sum of squared deviations over `steps` steps, for the variables that are not stored."""

    steps: Any
    means: dict[str, Any]
    squares: dict[str, Any]

    def including(self, values: dict[str, Array]) -> "Moments":
        means = {name: mean + (values[name] - mean) / (self.steps + 1) for name, mean in self.means.items()}
        added = {name: (values[name] - self.means[name]) * (values[name] - mean) for name, mean in means.items()}
        return Moments(self.steps + 1, means, jax.tree.map(jnp.add, self.squares, added))


class Stretch(NamedTuple):
    """What a run of draws left behind.

    `draws` holds the kept variables and `stats` the scalars of the kernel's info, each (length, chains, ...).
    """

    states: Any
    draws: dict[str, Array]
    stats: dict[str, Array]
    moments: Moments

    def on_host(self, count: int) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Return the first `count` draws and statistics."""
        return jax.tree.map(lambda buffer: np.asarray(buffer)[:count], (self.draws, self.stats))


def stretch_length(model: Model, num_chains: int, keep: tuple[str, ...] | None = None) -> int:
    """Return the most draws to make at a time. Pilot runs and sampling agree, and so share one compiled program."""
    stored = sum(model.variable_sizes[name] for name in keep or model.variable_names)
    return int(np.clip(_STRETCH_BYTES // (8 * num_chains * stored), 1, _LONGEST_STRETCH))


def chain_keys(key: Array, num_chains: int) -> Array:
    """Return a key for each chain, which depends on its index and not on how many there are."""
    return as_key(key_words(key, num_chains))


@jax.jit
def start_chains(sampler: Sampler, positions: Any) -> Any:
    return sampler.over_chains(sampler.algorithm().init, positions)


@partial(jax.jit, static_argnames=("length", "keep"))
def advance(
    sampler: Sampler,
    keys: Array,
    states: Any,
    first: int,
    count: int,
    thin: int,
    length: int,
    keep: tuple[str, ...] | None,
    moments: Moments | None = None,
) -> Stretch:
    """Make `count` ≤ `length` draws, `thin` steps apart, numbering the steps from `first`, and add to the `moments`.

    A step's randomness depends on its chain's key and its number alone, so the way a run is cut into stretches changes
    no draw. Only `length` and `keep` (the variables to store; None for all) are compiled in.
    """

    algorithm, total, in_runs = sampler.algorithm(), count * thin, on_accelerator()

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def step(number: Array, states: Any) -> tuple[Any, dict[str, Array]]:
        one = lambda key, state: algorithm.step(substream(key, number), state)  # noqa: E731
        states, info = sampler.over_chains(one, keys, states)
        return states, {name: value for name, value in info._asdict().items() if getattr(value, "ndim", 0) == 1}

    def kept(states: Any) -> tuple[dict[str, Array], dict[str, Array]]:
        values = jax.vmap(sampler.model.variables)(states.position)
        return values, {name: value for name, value in values.items() if keep is None or name in keep}

    def one_step(index: Array, stretch: Stretch) -> Stretch:
        slot, is_due = index // thin, index < total
        before = jax.tree.map(lambda buffer: lax.dynamic_index_in_dim(buffer, slot, keepdims=False), stretch.stats)
        if in_runs:
            states, stats = lax.cond(is_due, partial(step, first + index), lambda same: (same, before), stretch.states)
        else:
            states, stats = step(first + index, stretch.states)
        for name in COUNTED.intersection(stats):
            stats[name] += jnp.where(is_due, before[name], 0) if in_runs else before[name]
        values, draws = kept(states)
        moments = stretch.moments.including(values)
        if in_runs:
            moments = jax.tree.map(partial(jnp.where, is_due), moments, stretch.moments)
        # Each step overwrites its draw's slot, so the last of every `thin` steps is the one that stays.
        store = lambda buffer, value: lax.dynamic_update_index_in_dim(buffer, value, slot, 0)  # noqa: E731
        draws, stats = jax.tree.map(store, (stretch.draws, stretch.stats), (draws, stats))
        return Stretch(states, draws, stats, moments)

    def one_run(number: Array, stretch: Stretch) -> Stretch:
        return lax.fori_loop(0, _RUN, lambda index, stretch: one_step(number * _RUN + index, stretch), stretch)

    shapes = jax.eval_shape(kept, states)[1], jax.eval_shape(step, first, states)[1]
    draws, stats = jax.tree.map(lambda value: jnp.zeros((length, *value.shape), value.dtype), shapes)
    start = Stretch(states, draws, stats, moments or Moments(0, {}, {}))
    return lax.fori_loop(0, -(-total // _RUN), one_run, start) if in_runs else lax.fori_loop(0, total, one_step, start)
