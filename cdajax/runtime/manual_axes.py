"""Loops under `shard_map`, where JAX refuses one that starts from a constant and then varies between devices."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import ManualAxisType

_as_invariant = Primitive("as_invariant")
_as_invariant.def_abstract_eval(lambda kind: kind.update(manual_axis_type=ManualAxisType()))
mlir.register_lowering(_as_invariant, lambda _, value: [value])
batching.defvectorized(_as_invariant)


def varying_axes(tree: Any) -> tuple[Any, ...]:
    """Return the axes of the mesh along which any leaf varies."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return tuple({axis: None for kind in types for axis in kind.manual_axis_type.varying})


def call_locally(function: Callable[..., Any], *arguments: Any) -> Any:
    """Hide from `function` that its arguments vary, and mark its results as varying. It must have no collective."""
    axes = varying_axes(arguments)
    if not axes:
        return function(*arguments)

    @jax.jit  # a `shard_map` outside `jit` would act on the hidden types
    def run(*arguments: Any) -> Any:
        return lax.pcast(function(*jax.tree.map(_as_invariant.bind, arguments)), axes, to="varying")

    return run(*arguments)
