"""Loops of a different length in each chain, at the cost of their total length.

Under a plain `vmap`, every chain would wait for the longest loop.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Summand = Callable[[Array, Any, Any], Any]


def _tied(own: Any, is_due: Array) -> Any:
    """Return `own` as a function of a loop's condition.

    XLA moves whatever is the same at every turn out of a loop, and so computes it even if the loop makes no turn.
    """
    return jax.tree.map(lambda x: jnp.where(is_due, x, 0) if jnp.issubdtype(x.dtype, jnp.floating) else x, own)


def _only_value(leaf: Any) -> Any:
    """Return the one value of a known array that has no other. Return any other leaf as it is."""
    if isinstance(leaf, jax.core.Tracer) or np.size(leaf) < 2:
        return leaf
    values = np.asarray(leaf).reshape(-1)
    is_uniform = all((part == values[0]).all() for part in (values[:1024], values))
    return values[0] if is_uniform else leaf


def _without_uniform_arrays(term: Summand, shared: Any) -> tuple[Summand, Any]:
    """Spread out inside `term` the constants that repeat one value, such as the sizes of Bernoulli rows.

    XLA keeps such a constant as that value, and in JAX 0.10 writes it out in full whenever it enters a loop.
    """
    leaves, structure = jax.tree.flatten(shared)
    shapes = list(map(np.shape, leaves))

    def spreading(index: Array, own: Any, leaves: list) -> Any:
        return term(index, own, jax.tree.unflatten(structure, map(jnp.broadcast_to, leaves, shapes)))

    return spreading, list(map(_only_value, leaves))


def pooled_sum(term: Summand, count: Array, own: Any, shared: Any, *, most_at_once: int) -> Any:
    """Return the sum of ``term(j, own, shared)``, a pytree of scalars, over j < `count`.

    Under `vmap`, the terms of all chains form one queue, which is worked off `most_at_once` at a time. `term` must get
    every traced value through `own`, which differs between chains, or `shared`, which usually does not.
    """
    term, shared = _without_uniform_arrays(term, shared)
    shapes = jax.eval_shape(term, count, own, shared)
    all_batched = jax.tree.map(lambda _: True, shapes)

    def zeros(*shape: int) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(shape, leaf.dtype), shapes)

    def alone(count: Array, own: Any, shared: Any) -> Any:
        def one_turn(index: Array, total: Any) -> Any:
            return jax.tree.map(jnp.add, total, term(index, _tied(own, index < count), shared))

        return lax.fori_loop(0, count, one_turn, zeros())

    batchable = jax.custom_batching.custom_vmap(alone)

    @batchable.def_vmap
    def together(num_chains: int, is_batched: list, counts: Array, own: Any, shared: Any) -> tuple[Any, Any]:
        if any(jax.tree.leaves(is_batched[2])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
            return jax.vmap(alone, axes)(counts, own, shared), all_batched

        counts = jnp.broadcast_to(counts, (num_chains,))
        ends = jnp.cumsum(counts)
        width = min(num_chains, most_at_once)
        method = "compare_all" if num_chains <= 64 else "scan_unrolled"

        def one_term(place: Array, chain: Array, is_due: Array) -> Any:
            its_own = jax.tree.map(lambda leaf, flag: jnp.asarray(leaf)[chain] if flag else leaf, own, is_batched[1])
            return term((place - ends[chain] + counts[chain]).astype(counts.dtype), _tied(its_own, is_due), shared)

        def one_round(index: Array, totals: Any) -> Any:
            places = index * width + jnp.arange(width, dtype=index.dtype)
            # Places past the end of the queue name a chain that does not exist, and their terms are dropped.
            chains = jnp.searchsorted(ends, places, side="right", method=method)
            values = jax.vmap(one_term, (0, 0, None))(places, jnp.minimum(chains, num_chains - 1), places[0] < ends[-1])
            return jax.tree.map(lambda total, value: total.at[chains].add(value, mode="drop"), totals, values)

        return lax.fori_loop(0, -(-ends[-1] // width), one_round, zeros(num_chains)), all_batched

    return batchable(count, own, shared)
