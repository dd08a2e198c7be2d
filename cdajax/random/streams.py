"""Keys that are cheap to compile and to use."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cdajax.random.philox import PHILOX
from cdajax.runtime.arithmetic import stored
from cdajax.runtime.platforms import on_accelerator

_BRANCH_FACTORS = np.array([0x9E3779B9, 0x85EBCA6B], np.uint32)


def _scrambled(words: Array) -> Array:
    """Apply a Feistel network on MurmurHash3's finaliser, which is short enough to repeat in each kernel."""
    first, second = words
    for constant in np.arange(1, 5, dtype=np.uint32) * _BRANCH_FACTORS[0]:
        mixed = second + constant
        mixed = (mixed ^ (mixed >> 16)) * np.uint32(0x85EBCA6B)
        mixed = (mixed ^ (mixed >> 13)) * np.uint32(0xC2B2AE35)
        first, second = second, first ^ mixed ^ (mixed >> 16)
    return as_key(jnp.stack([first, second]))


def fast_key(key: Array) -> Array:
    """Derive a Philox key from a key of any kind.

    XLA compiles the default generator, Threefry, to a loop on CPU, where each call costs microseconds. Philox is
    straight-line code that fuses with whatever uses its bits. In float64 the key only seeds `cdajax.random.noise`.
    """
    words = jax.random.key_data(key)
    if words.shape == (2,):  # a Threefry key fits Philox as it is, so the hash below need not be a loop either
        key = as_key(words)
    if on_accelerator() and words.shape == (2,):
        return _scrambled(words)
    return as_key(stored(jax.random.bits(key, (2,), jnp.uint32)))  # or XLA would hash again for every number drawn


def _mapped(key: Array, factors: Any, shifts: Any) -> Array:
    """Work on each word apart, so that an accelerator needs no kernel for pairs of words."""
    words = jax.random.key_data(key)
    return as_key(jnp.stack([words[k] * factors[k] + shifts[k] for k in range(2)]))


def substream(key: Array, index: Array | int) -> Array:
    """Return the `index`-th neighbour of a Philox key, itself at index 0.

    Philox gives unrelated streams for any two distinct keys, so this does the job of `fold_in` without its hash, which
    XLA compiles to a dozen scalar kernels. Use it only on a random key, such as one from `fast_key`.
    """
    index = jnp.asarray(index, jnp.uint32)
    return _mapped(key, (1, 1), (index, index)) if on_accelerator() else as_key(jax.random.key_data(key) + index)


def substreams(key: Array, count: int) -> list[Array]:
    """Do the job of `split` in the same way. Each key leaves room for 65,536 substreams of its own."""
    return [substream(key, index << 16) for index in range(count)]


def branch(key: Array, index: Array | int) -> Array:
    """Return the key of a stream's `index`-th part. Parts can have parts in turn, and substreams, and none meet."""
    index = jnp.asarray(index, jnp.uint32)
    if on_accelerator():
        return _mapped(key, _BRANCH_FACTORS, (0, index))
    return as_key(jax.random.key_data(key) * _BRANCH_FACTORS + np.array([0, 1], np.uint32) * index)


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
