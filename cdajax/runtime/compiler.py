"""Options for XLA that only affect speed, and that a later version may not have."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

# A step's operations are small. Handing one to a library, or to other threads, costs more than it saves.
_OWN_CODE = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_experimental_ynn_fusion_type": ""}
_LIBRARY_PRODUCTS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_multi_thread_eigen": False}


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def jit_for_cpu(function: Callable[..., Any], static: tuple[str, ...], on_one_thread: bool, is_wide: bool) -> Any:
    """Return `function` under `jit`, with those of the options that XLA takes. No other `jit` may call the result.

    If the work `is_wide`, its matrix products are large enough for a library.
    """
    options = _OWN_CODE | (_ONE_THREAD if on_one_thread else {}) | (_LIBRARY_PRODUCTS if is_wide else {})
    if not _are_known(options):
        options = {name: value for name, value in options.items() if _are_known({name: value})}
    return jax.jit(function, static_argnames=static, compiler_options=options)
