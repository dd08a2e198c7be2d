"""Loops of a different length in each chain, at the cost of their total length.

Under a plain `vmap`, every chain would wait for the longest loop.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cdajax.runtime.platforms import in_form, on_accelerator
from cdajax.runtime.uniform import without_uniform_arrays

Summand = Callable[[Array, Any, Any], Any]

_LEAST_ACCELERATOR_WIDTH = 64


def _tied(own: Any, is_due: Array) -> Any:
    """Return `own` as a function of a loop's condition.

    XLA moves whatever is the same at every turn out of a loop, and so computes it even if the loop makes no turn.
    """
    return jax.tree.map(lambda x: jnp.where(is_due, x, 0) if jnp.issubdtype(x.dtype, jnp.floating) else x, own)


def pooled_sum(term: Summand, count: Array, own: Any, shared: Any, *, most_at_once: int, usual: int = 0) -> Any:
    """Return the sum of ``term(j, own, shared)``, a pytree of scalars, over j < `count`.

    Under `vmap`, the terms of all chains form one queue, which is worked off `most_at_once` at a time. `term` must get
    every traced value through `own`, which differs between chains, or `shared`, which usually does not.

    On an accelerator the host waits at every turn of the loop. So a first round, with room for the `usual` count of
    every chain, comes before it, and rounds are wide.
    """
    is_accelerator = on_accelerator()
    shared, restore = without_uniform_arrays(shared)
    term = in_form(lambda index, own, shared, term=term: term(index, own, restore(shared)), is_accelerator)
    rounds_ahead = int(is_accelerator and usual > 0)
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
        if is_accelerator:
            width = usual * num_chains if usual else min(num_chains, max(most_at_once, _LEAST_ACCELERATOR_WIDTH))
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

        totals = one_round(jnp.int32(0), zeros(num_chains)) if rounds_ahead else zeros(num_chains)
        return lax.fori_loop(rounds_ahead, -(-ends[-1] // width), one_round, totals), all_batched

    return batchable(count, own, shared)
