"""Options for XLA that only affect speed, and that a later version may not have."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
import numpy as np


@cache
def _if_known(option: str, value: int) -> dict[str, int] | None:
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return {option: value}


@cache
def jit_with_option(function: Callable[..., Any], static: tuple[str, ...], option: str, value: int) -> Any:
    """Return `function` under `jit`, compiled with the option if XLA takes it. No other `jit` may call the result."""
    return jax.jit(function, static_argnames=static, compiler_options=_if_known(option, value))


def briefly_used(*static: str, up_to: float = 2e5) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Do `jit` for a program that runs a few times.

    While its first argument has `up_to` entries, optimising it would take longer than running it.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def call(data: Any, *others: Any) -> Any:
            if sum(map(np.size, jax.tree.leaves(data))) > up_to:
                return jax.jit(function, static_argnames=static)(data, *others)
            return jit_with_option(function, static, "xla_backend_optimization_level", 0)(data, *others)

        return call

    return decorate
