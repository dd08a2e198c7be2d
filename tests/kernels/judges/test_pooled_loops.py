import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cdajax.kernels.judges.pooled_loops import pooled_sum


def total(count, own, shared):
    return pooled_sum(lambda j, own, shared: (j + 1.0) * own * shared, count, own, shared, most_at_once=3)


@pytest.mark.parametrize("axes", [(0, 0, None), (None, 0, None), (0, None, None), (0, 0, 0)])
@pytest.mark.parametrize("chains", [7, 70])
def test_each_chain_gets_its_own_sum(axes, chains):
    rng = np.random.default_rng(0)
    stacked = rng.integers(0, 6, chains).astype(np.int32), rng.random(chains), rng.random(chains)
    count, own, shared = (values if axis == 0 else values[1] for values, axis in zip(stacked, axes, strict=True))
    expected = count * (count + 1) / 2 * own * shared
    np.testing.assert_allclose(jax.vmap(total, axes)(count, own, shared), expected)


def test_nested_vmap():
    counts = jnp.array([[0, 3], [2, 1]])
    sums = jax.vmap(jax.vmap(total, (0, None, None)), (0, None, None))(counts, 1.0, 2.0)
    np.testing.assert_allclose(sums, counts * (counts + 1))


def test_only_the_chains_with_work_pay_for_it():
    calls = []

    def term(j, own, shared):
        jax.debug.callback(calls.append, own)
        return own

    one = lambda count, own: pooled_sum(term, count, own, (), most_at_once=1)  # noqa: E731
    jax.block_until_ready(jax.vmap(one)(jnp.zeros(100, int).at[42].set(1), jnp.arange(100.0)))
    assert calls == [42.0]


def test_a_pytree_is_summed_leaf_by_leaf():
    def both(count):
        return pooled_sum(lambda j, own, shared: (j / 2, (j > 1).astype(jnp.int32)), count, (), (), most_at_once=2)

    halves, tallies = jax.vmap(both)(jnp.array([0, 5, 3]))
    assert halves.tolist() == [0, 5, 1.5]
    assert tallies.tolist() == [0, 3, 1]
    assert tallies.dtype == jnp.int32
    assert both(jnp.int32(5)) == (5, 3)
