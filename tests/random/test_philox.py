"""The keys are Philox keys, whether or not JAX has 64-bit types switched on."""

import jax
import numpy as np
import pytest

from cdajax.random.streams import as_key

WORDS = np.array([[0, 0], [0xFFFFFFFF, 0xFFFFFFFF], [0xA4093822, 0x299F31D0]], np.uint32)


@pytest.mark.end_to_end
@pytest.mark.parametrize("is_wide", [False, True])
def test_the_streams_are_those_of_jax(is_wide):
    def streams(key):
        derived = jax.random.split(key, (2, 3)), jax.random.fold_in(key, 2**31 - 1)
        return jax.random.bits(key, (3, 5), np.uint32), *map(jax.random.key_data, derived)

    with jax.enable_x64(is_wide):
        ours, theirs = map(
            jax.jit(jax.vmap(streams)), (as_key(WORDS), jax.random.wrap_key_data(WORDS, impl="philox4x32"))
        )
    jax.tree.map(np.testing.assert_array_equal, ours, theirs)


@pytest.mark.end_to_end
def test_a_long_word_is_the_first_half_of_a_block():
    key = as_key(WORDS[0])
    word = int(jax.random.bits(key, (), np.uint64))
    assert word == 0x6627E8D5_E169C58D  # the block of the zero key and the zero counter starts so
