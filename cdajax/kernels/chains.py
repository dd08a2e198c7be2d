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

from cdajax.random.streams import fast_key

# Pilot runs and sampling use the same length, so that they share one compiled program.
STRETCH_LENGTH = 1000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampler:
    """A kernel with its data, as a pytree: ``factory(model, **parameters, **dict(settings))`` is its algorithm.

    `parameters` are traced. `settings` are hashable values that shape the program. The algorithm's state needs a
    `position`, and its info an `acceptance_rate`. Chains run under `vmap`, or in turn if `vectorize` is false.
    """

    factory: Callable[..., SamplingAlgorithm] = field(metadata={"static": True})
    model: Any
    parameters: dict[str, Any]
    settings: tuple[tuple[str, Any], ...] = field(default=(), metadata={"static": True})
    vectorize: bool = field(default=True, metadata={"static": True})

    def algorithm(self) -> SamplingAlgorithm:
        return self.factory(self.model, **self.parameters, **dict(self.settings))

    def over_chains(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self.vectorize:
            return jax.vmap(function)(*arguments)
        return lax.map(lambda one: function(*one), arguments)


class Stretch(NamedTuple):
    """What a run of draws left behind.

    `draws` holds the kept variables and `stats` the scalars of the kernel's info, each (length, chains, ...).
    `means` and `squares` hold each chain's mean and sum of squared deviations of the other variables.
    """

    states: Any
    draws: dict[str, Array]
    stats: dict[str, Array]
    means: dict[str, Array]
    squares: dict[str, Array]

    def on_host(self, count: int) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Return the first `count` draws and statistics."""
        return jax.tree.map(lambda buffer: np.asarray(buffer)[:count], (self.draws, self.stats))


def chain_keys(key: Array, num_chains: int) -> Array:
    """Return a key for each chain, which depends on its index and not on how many there are."""
    return jax.vmap(jax.random.fold_in, (None, 0))(fast_key(key), jnp.arange(num_chains))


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
) -> Stretch:
    """Make `count` ≤ `length` draws, `thin` steps apart, numbering the steps from `first`.

    A step's randomness depends on its chain's key and its number alone, so the way a run is cut into stretches changes
    no draw. Only `length` and `keep` (the variables to store; None for all) are compiled in.
    """
    algorithm = sampler.algorithm()

    def step(number: Array, states: Any) -> tuple[Any, dict[str, Array]]:
        one = lambda key, state: algorithm.step(jax.random.fold_in(key, number), state)  # noqa: E731
        states, info = sampler.over_chains(one, keys, states)
        return states, {name: value for name, value in info._asdict().items() if getattr(value, "ndim", 0) == 1}

    def variables(states: Any) -> tuple[dict[str, Array], dict[str, Array]]:
        values = jax.vmap(sampler.model.variables)(states.position)
        kept = {name: value for name, value in values.items() if keep is None or name in keep}
        return kept, {name: value for name, value in values.items() if name not in kept}

    def one_step(index: Array, stretch: Stretch) -> Stretch:
        states, stats = step(first + index, stretch.states)
        kept, rest = variables(states)
        # Each step overwrites its draw's slot, so the last of every `thin` steps is the one that stays.
        store = lambda buffer, value: lax.dynamic_update_index_in_dim(buffer, value, index // thin, 0)  # noqa: E731
        means = jax.tree.map(lambda mean, x: mean + (x - mean) / (index + 1), stretch.means, rest)
        squares = jax.tree.map(
            lambda s, old, new, x: s + (x - old) * (x - new), stretch.squares, stretch.means, means, rest
        )
        draws, stats = jax.tree.map(store, (stretch.draws, stretch.stats), (kept, stats))
        return Stretch(states, draws, stats, means, squares)

    kept, rest = jax.eval_shape(variables, states)
    stats = jax.eval_shape(step, first, states)[1]
    draws, stats = jax.tree.map(lambda value: jnp.zeros((length, *value.shape), value.dtype), (kept, stats))
    zeros = jax.tree.map(jnp.zeros_like, rest)
    return lax.fori_loop(0, count * thin, one_step, Stretch(states, draws, stats, zeros, zeros))
