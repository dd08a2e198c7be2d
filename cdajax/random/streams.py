"""Keys that are cheap to compile and to use."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cdajax.random.philox import PHILOX
from cdajax.runtime.arithmetic import stored


def fast_key(key: Array) -> Array:
    """Derive a Philox key from a key of any kind.

    XLA compiles the default generator, Threefry, to a loop on CPU, where each call costs microseconds. Philox is
    straight-line code that fuses with whatever uses its bits. In float64 the key only seeds `cdajax.random.noise`.
    """
    words = jax.random.key_data(key)
    if words.shape == (2,):  # a Threefry key fits Philox as it is, so the hash below need not be a loop either
        key = as_key(words)
    return as_key(stored(jax.random.bits(key, (2,), jnp.uint32)))  # or XLA would hash again for every number drawn


def substream(key: Array, index: Array | int) -> Array:
    """Return the `index`-th neighbour of a Philox key, itself at index 0.

    Philox gives unrelated streams for any two distinct keys, so this does the job of `fold_in` without its hash, which
    XLA compiles to a dozen scalar kernels. Use it only on a random key, such as one from `fast_key`.
    """
    return as_key(jax.random.key_data(key) + jnp.asarray(index, jnp.uint32))


def substreams(key: Array, count: int) -> list[Array]:
    """Do the job of `split` in the same way. Each key leaves room for 65,536 substreams of its own."""
    return [substream(key, index << 16) for index in range(count)]


def branch(key: Array, index: Array | int) -> Array:
    """Return the key of a stream's `index`-th part. Parts can have parts in turn, and substreams, and none meet."""
    scaled = jax.random.key_data(key) * np.array([0x9E3779B9, 0x85EBCA6B], np.uint32)
    return as_key(scaled + np.array([0, 1], np.uint32) * jnp.asarray(index, jnp.uint32))


def host_generator(key: Array) -> np.random.Generator:
    """Return NumPy's generator seeded by a key. Unlike JAX's, it compiles nothing."""
    return np.random.Generator(np.random.PCG64(np.asarray(jax.random.key_data(key)).tolist()))


def as_key(words: Any) -> Array:
    """Return a Philox key for each pair of 32-bit `words`."""
    return jax.random.wrap_key_data(words, impl=PHILOX)


def key_words(key: Array, count: int) -> np.ndarray:
    """Return the words (count, 2) of new keys. Each depends on its index, and not on how many there are."""
    return host_generator(key).bit_generator.random_raw(count).astype("<u8").view("<u4").reshape(count, 2)


def split_on_host(key: Array, count: int = 2) -> list[Array]:
    return [as_key(words) for words in key_words(key, count)]
