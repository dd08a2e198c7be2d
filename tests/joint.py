"""The joint-distribution test (after Geweke) that every exact kernel must pass.

Draw (θ, y) from the prior and the likelihood. Then θ is an exact draw from the posterior given y, so a correct kernel
leaves the pair's distribution as it was. The data sets are tiny, so that many draws share each y and one tuned kernel.
"""

import jax
import numpy as np

from cdajax.kernels.chains import advance, chain_keys, start_chains

_COUNT_BASE = 1000


def _features(positions):
    return np.column_stack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(positions)])


def joint_errors(positions, y, plan_for, *, outcomes=4, replicates=4000, steps=5):
    """Return z-scores of the change that `steps` steps make to means and second moments, given each common outcome.

    `positions` and `y` are draws from the joint distribution, stacked on the first axis. `plan_for(y)` returns a Plan.
    """
    # Numbers sort ten times as fast as rows do. Outcomes that clipping has merged are left out.
    codes = np.ravel_multi_index(y.T, [_COUNT_BASE] * y.shape[1], mode="clip")
    _, firsts, index, counts = np.unique(codes, return_index=True, return_inverse=True, return_counts=True)
    values, common = y[firsts], np.flatnonzero((counts >= replicates) & (y[firsts] < _COUNT_BASE - 1).all(axis=1))
    assert len(common) >= outcomes, "simulate more, or make the data smaller"
    scores = []
    for outcome in common[np.linspace(0, len(common) - 1, outcomes).astype(int)]:
        chosen = np.flatnonzero(index == outcome)[:replicates]
        starts = jax.tree.map(lambda leaf, chosen=chosen: leaf[chosen], positions)
        sampler = plan_for(values[outcome]).sampler
        keys = chain_keys(jax.random.key(int(outcome)), replicates)
        ends = advance(sampler, keys, start_chains(sampler, starts), 0, 1, steps, 1, None).states.position

        before, after = _features(starts), _features(ends)
        assert (before != after).any(axis=1).mean() > 0.3, "a kernel that stays put would pass without being tested"
        center, spread = np.median(before, axis=0), before.std(axis=0)
        first, second = np.triu_indices(before.shape[1])
        # The arcsinh tames heavy-tailed priors, for which a z-score of raw moments would not be normal.
        before, after = (np.arcsinh((x - center) / spread) for x in (before, after))
        change = np.hstack([after - before, after[:, first] * after[:, second] - before[:, first] * before[:, second]])
        scores.append(change.mean(axis=0) / change.std(axis=0) * np.sqrt(replicates))
    return np.abs(scores)
