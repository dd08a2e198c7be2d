"""Options for XLA that only affect speed, and that a later version may not have."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax


@cache
def jit_with_option(function: Callable[..., Any], static: tuple[str, ...], option: str, value: int) -> Any:
    """Return `function` under `jit`, compiled with the option if XLA takes it. No other `jit` may call the result."""
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return jax.jit(function, static_argnames=static)
    return jax.jit(function, static_argnames=static, compiler_options={option: value})


def briefly_used(function: Callable[..., Any], static: tuple[str, ...], is_small: bool) -> Any:
    """Do `jit` for a program that runs a few times. On small data, optimising it takes longer than running it."""
    if is_small:
        return jit_with_option(function, static, "xla_backend_optimization_level", 0)
    return jax.jit(function, static_argnames=static)
