"""Cheap random numbers for the inner loops."""

import jax
import jax.numpy as jnp
from jax import Array


def fast_key(key: Array) -> Array:
    """Derive a Philox key from a key of any kind.

    XLA compiles the default generator, Threefry, to a loop on CPU, where each call costs microseconds. Philox is
    straight-line code that fuses with whatever uses its bits.
    """
    words = jax.random.key_data(key)
    if words.shape == (2,):  # a Threefry key fits Philox as it is, so the hash below need not be a loop either
        key = jax.random.wrap_key_data(words, impl="philox4x32")
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="philox4x32")
