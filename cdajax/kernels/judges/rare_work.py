"""Work that a chain seldom needs, in a form that an accelerator can skip without a word to the host.

XLA puts a branch into a CUDA graph if it holds no loop. So there is none here: either no chain is served, or a few are,
or all. The work should be one fused sum, which takes no memory.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_FEW = 8


def if_due(work: Callable[[Any, Any], Array], is_due: Array, otherwise: Array, own: Any, shared: Any) -> Array:
    """Return the scalar ``work(own, shared)`` if it `is_due`. `own` and `shared` are as in `pooled_sum`."""
    work = jax.jit(jax.vmap(work, (0, None)))

    def serve(chains: tuple, shared: Any) -> Array:
        is_due, otherwise, own = chains

        def few() -> Array:
            chosen = lax.top_k(is_due.astype(jnp.float32), _FEW)[1]
            values = work(jax.tree.map(lambda leaf: leaf[chosen], own), shared)
            return otherwise.at[chosen].set(jnp.where(is_due[chosen], values, otherwise[chosen]))

        def everyone() -> Array:
            return jnp.where(is_due, work(own, shared), otherwise)

        def some() -> Array:
            return everyone() if len(is_due) <= _FEW else lax.cond(is_due.sum() <= _FEW, few, everyone)

        return lax.cond(is_due.any(), some, lambda: otherwise)

    batchable = jax.custom_batching.custom_vmap(serve)

    @batchable.def_vmap
    def as_one_batch(size: int, is_batched: list, chains: tuple, shared: Any) -> tuple[Array, bool]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        if any(jax.tree.leaves(is_batched[1])):
            return jax.vmap(serve, axes)(chains, shared), True
        chains = jax.vmap(lambda chains: chains, axes[:1])(chains)
        return batchable(jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), chains), shared).reshape(size, -1), True

    return batchable(jax.tree.map(lambda leaf: leaf[None], (is_due, otherwise, own)), shared)[0]
