"""One chain's kernel inside a user's program that spreads the chains over devices.

Chains never need each other, but JAX cannot see that. Under `vmap` they share their loops, so a sharded `jit` would
make the devices meet at every turn. Here each device runs its own chains instead.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from blackjax.base import SamplingAlgorithm
from jax import Array
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import NamedSharding, PartitionSpec as Spec

from cdajax.runtime.arrays import is_traced
from cdajax.runtime.manual_axes import call_locally, varying_axes

# ``(shared, own)``: what all chains have in common, and what is one chain's. Both are pytrees of arrays.
Method = Callable[[Any, Any], Any]


def _partitioned(method: Method, depth: int, shared: Any, own: Any) -> Any:
    """Run `method` on each device's part of `own`, whose first `depth` axes are over chains."""
    layout = jax.typeof(jax.tree.leaves(own)[0]).sharding
    if layout.mesh.explicit_axes:
        spec = Spec(*layout.spec[:depth])
        return jax.shard_map(method, mesh=layout.mesh, in_specs=(Spec(), spec), out_specs=spec, check_vma=False)(
            jax.sharding.reshard(shared, NamedSharding(layout.mesh, Spec())),
            jax.sharding.reshard(own, NamedSharding(layout.mesh, spec)),
        )

    # Only the compiler knows how the chains are laid out, and it calls these to ask what follows from that.
    def partition(mesh: Any, arguments: Any, results: Any) -> tuple:
        spec = Spec(*jax.tree.leaves(arguments[1])[0].sharding.spec[:depth])
        everywhere = lambda tree, spec: jax.tree.map(lambda _: NamedSharding(mesh, spec), tree)  # noqa: E731
        return mesh, method, everywhere(results, spec), (everywhere(shared, Spec()), everywhere(own, spec))

    def rule(mesh: Any, arguments: list, results: list) -> str:
        count = len(jax.tree.leaves(shared))
        axes = [
            " ".join(f"chain{k}" if k < depth and j >= count else f"own{j}_{k}" for k in range(len(kind.shape)))
            for j, kind in enumerate([*arguments, *results])
        ]
        return f"{', '.join(axes[: len(arguments)])} -> {', '.join(axes[len(arguments) :])}"

    split = custom_partitioning(method)
    split.def_partition(partition, lambda *shapes: partition(*shapes)[2], sharding_rule=rule)
    return split(shared, own)


def _by_device_under_vmap(method: Method, depth: int = 0) -> Method:
    batchable = jax.custom_batching.custom_vmap(partial(_partitioned, method, depth) if depth else method)

    @batchable.def_vmap
    def over_chains(size: int, is_batched: list, shared: Any, own: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        if any(jax.tree.leaves(is_batched[0])):  # a model for each chain
            results = jax.vmap(method, axes)(shared, own)
        else:
            own = jax.vmap(lambda own: own, axes[1:])(own)
            results = _by_device_under_vmap(jax.vmap(method, (None, 0)), depth + 1)(shared, own)
        return results, jax.tree.map(lambda _: True, results)

    return batchable


def shardable(build: Callable[..., SamplingAlgorithm], *args: Any, **parameters: Any) -> SamplingAlgorithm:
    """Return ``build(*args, **parameters)``, fit for `pmap`, `shard_map` and a sharded `jit`."""
    leaves, structure = jax.tree.flatten((args, parameters))
    traced = {place: leaf for place, leaf in enumerate(leaves) if is_traced(leaf)}
    algorithm: Any = None if varying_axes(traced) else build(*args, **parameters)

    def rebuild(traced: dict[int, Array]) -> SamplingAlgorithm:
        args, parameters = jax.tree.unflatten(structure, (dict(enumerate(leaves)) | traced).values())
        return build(*args, **parameters) if traced else algorithm

    def run(method: Callable[[SamplingAlgorithm, Any], Any], own: Any) -> Any:
        bound = jax.jit(lambda traced, own: method(rebuild(traced), own))
        if varying_axes((traced, own)):
            return call_locally(bound, traced, own)
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(own) if is_traced(leaf)]
        may_be_sharded = any(jax.device_count() > 1 or mesh.explicit_axes for mesh in meshes)
        if jax.sharding.get_abstract_mesh().manual_axes or not may_be_sharded:
            return method(algorithm, own)
        return _by_device_under_vmap(bound)(traced, own)

    def init(position: Any, rng_key: Array | None = None) -> Any:
        return run(lambda algorithm, position: algorithm.init(position), position)

    def step(rng_key: Array, state: Any) -> Any:
        wrap = partial(jax.random.wrap_key_data, impl=jax.random.key_impl(rng_key))  # a partitioner takes no keys
        return run(lambda algorithm, own: algorithm.step(wrap(own[0]), own[1]), (jax.random.key_data(rng_key), state))

    return SamplingAlgorithm(init, step)
