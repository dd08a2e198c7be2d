"""Loops of a different length in each chain, at the cost of their total length.

Under a plain `vmap`, every chain would wait for the longest loop.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

Term = Callable[[Array, Any, Any], Array]


def pooled_sum(term: Term, count: Array, own: Any, shared: Any, *, most_at_once: int) -> Array:
    """Return the sum of ``term(j, own, shared)`` over j < `count`.

    Under `vmap`, the terms of all chains form one queue, which is worked off `most_at_once` at a time. `term` must get
    every traced value through `own`, which differs between chains, or `shared`, which usually does not.
    """
    dtype = jax.eval_shape(term, count, own, shared).dtype

    def alone(count: Array, own: Any, shared: Any) -> Array:
        return lax.fori_loop(0, count, lambda j, total: total + term(j, own, shared), jnp.zeros((), dtype))

    batchable = jax.custom_batching.custom_vmap(alone)

    @batchable.def_vmap
    def together(num_chains: int, is_batched: list, counts: Array, own: Any, shared: Any) -> tuple[Array, bool]:
        if any(jax.tree.leaves(is_batched[2])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
            return jax.vmap(alone, axes)(counts, own, shared), True

        counts = jnp.broadcast_to(counts, (num_chains,))
        ends = jnp.cumsum(counts)
        width = min(num_chains, most_at_once)
        method = "compare_all" if num_chains <= 64 else "scan_unrolled"

        def one_term(place: Array, chain: Array) -> Array:
            its_own = jax.tree.map(lambda leaf, flag: jnp.asarray(leaf)[chain] if flag else leaf, own, is_batched[1])
            return term((place - ends[chain] + counts[chain]).astype(counts.dtype), its_own, shared)

        def one_round(index: Array, totals: Array) -> Array:
            places = index * width + jnp.arange(width, dtype=index.dtype)
            # Places past the end of the queue name a chain that does not exist, and their terms are dropped.
            chains = jnp.searchsorted(ends, places, side="right", method=method)
            values = jax.vmap(one_term)(places, jnp.minimum(chains, num_chains - 1))
            return totals.at[chains].add(values, mode="drop")

        return lax.fori_loop(0, -(-ends[-1] // width), one_round, jnp.zeros(num_chains, dtype)), True

    return batchable(count, own, shared)
