"""Options for XLA that only affect speed, and that a later version may not have."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax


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
