"""Code that is written one way for a CPU and another for an accelerator.

A CPU wants little arithmetic, and branches for free. An accelerator wants few kernels, and no loop whose length the
host must ask it for. Either form is right on any device, so the choice affects speed alone.
"""

from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any

import jax
from jax import lax

# JAX keeps what it traces under each value apart. None leaves the choice to the default device.
accelerator_form = jax.make_user_context(None)


def on_accelerator() -> bool:
    """Say whether the program that is being traced or planned is for an accelerator."""
    if accelerator_form.value is not None:
        return accelerator_form.value
    device = jax.default_device.value
    return getattr(device, "platform", device or jax.default_backend()) != "cpu"


@cache
def _has_plugin() -> bool:
    return find_spec("jax_plugins") is not None


def may_meet_accelerator() -> bool:
    """Say whether this process can compile for one, which takes its plugin but no device."""
    return on_accelerator() or _has_plugin() or jax.default_backend() != "cpu"


def in_form(function: Callable[..., Any], is_accelerator: bool) -> Callable[..., Any]:
    """Return `function` for one platform. A rule that JAX calls later needs this to keep the form of its caller."""

    def call(*arguments: Any) -> Any:
        with accelerator_form(is_accelerator):
            return function(*arguments)

    return call


def by_platform(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` in the form that suits the device for which it is compiled, which is not known until then."""
    if accelerator_form.value is not None or not may_meet_accelerator():
        return function(*arguments)
    return lax.platform_dependent(*arguments, cpu=in_form(function, False), default=in_form(function, True))


@jax.tree_util.register_static
class Fixed(int):
    """A count that is compiled into a program, so that a loop of that length needs no word from the device."""


def fixed(count: Any) -> Fixed | None:
    return None if count is None else Fixed(count)
