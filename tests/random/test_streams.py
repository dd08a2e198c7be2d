import itertools

import jax
import numpy as np

from cdajax.random.streams import branch, fast_key, substream


def test_no_two_branches_or_substreams_of_a_key_meet():
    """A kernel goes five deep: a move, its sweep, a move of that, its proposal or accept, and the parts of those."""
    level, found = fast_key(jax.random.key(0))[None], []
    for width in (8, 64, 20, 4, 3):
        level = jax.vmap(jax.vmap(branch, (None, 0)), (0, None))(level, np.arange(width)).ravel()
        found.append(level)
    keys = [jax.vmap(substream, (0, None))(keys, index) for keys, index in itertools.product(found, (0, 1, 2, 2**16))]
    words = np.concatenate([np.asarray(jax.random.key_data(part)) for part in keys]).view(np.uint64)
    assert len(np.unique(words)) == len(words) > 500_000
