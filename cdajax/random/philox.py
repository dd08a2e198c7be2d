"""Philox 4×32-10 (Salmon, Moraes, Dror and Shaw, 2011) as a kind of JAX key.

JAX's own ``"philox4x32"`` keys take the high half of a product with an operation that JAX 0.10 cannot compile for
several devices. These take it from a 64-bit product. They give the streams of that version's keys under every version.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STRIDES = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)
_LOW_HALF = np.uint64(2**32 - 1)
_ROUNDS = 10


def _high(wide: Array) -> Array:
    return lax.shift_right_logical(wide, np.uint64(32))


def _halves(wide: Array) -> tuple[Array, Array]:
    return _high(wide).astype(np.uint32), wide.astype(np.uint32)


def _encrypt(words: Array, counter: list[Array]) -> list[Array]:
    """Return the four random words that the key with these two `words` gives to the four words of a `counter`.

    Each word is the low half of 64 bits throughout, since narrowing it in every round takes twice as long.
    """
    key, counter = list(words.astype(np.uint64)), [word.astype(np.uint64) for word in counter]
    for _ in range(_ROUNDS):
        first, second = (
            lax.mul(lax.bitwise_and(word, _LOW_HALF), multiplier)
            for word, multiplier in zip(counter[::2], _MULTIPLIERS, strict=True)
        )
        counter = [
            lax.bitwise_xor(lax.bitwise_xor(_high(second), counter[1]), key[0]),
            second,
            lax.bitwise_xor(lax.bitwise_xor(_high(first), counter[3]), key[1]),
            first,
        ]
        key = list(map(lax.add, key, _KEY_STRIDES))
    return [word.astype(np.uint32) for word in counter]


def _places(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Number the entries of an array, in two words each."""
    return _halves(lax.iota(np.uint64, math.prod(shape)).reshape(shape))


# JAX calls the next four as it lowers a program, after every transformation, so their 64-bit types stay inside them.
@jax.enable_x64(True)
def _seed(seed: Array) -> Array:
    zero = jnp.uint32(0)
    return jnp.stack(_encrypt(jnp.zeros(2, np.uint32), [*_halves(seed.astype(np.uint64)), zero, zero])[:2])


@jax.enable_x64(True)
def _split(words: Array, shape: tuple[int, ...]) -> Array:
    zeros = jnp.zeros(shape, np.uint32)
    return jnp.stack(_encrypt(words, [zeros, zeros, *_places(shape)])[:2], axis=-1)


@jax.enable_x64(True)
def _fold_in(words: Array, number: Array | int) -> Array:
    zero = jnp.uint32(0)
    return jnp.stack(_encrypt(words, [zero, zero, zero, jnp.asarray(number, np.uint32)])[:2])


@jax.enable_x64(True)
def _random_bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    zeros = jnp.zeros(shape, np.uint32)
    first, second, third, fourth = _encrypt(words, [*_places(shape), zeros, zeros])
    if width == 64:
        return (first.astype(np.uint64) << 32) | second.astype(np.uint64)
    return (first ^ second ^ third ^ fourth).astype(f"uint{width}")


PHILOX = define_prng_impl(
    key_shape=(2,), seed=_seed, split=_split, random_bits=_random_bits, fold_in=_fold_in, name="cdajax", tag="philox"
)
