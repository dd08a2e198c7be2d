"""Two shrunk columns that are alike trade their coefficients.

Either can then stand for the other, so the posterior has a mode for each, with a valley between that a trajectory
seldom crosses. If they trade their local scales too, the prior is the same, and the likelihood decides.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cdajax.kernels.base import Info, Judge, Move, Point, repeat
from cdajax.kernels.steps import accept
from cdajax.models import Approximation, Model
from cdajax.random.noise import open_uniform
from cdajax.random.streams import branch
from cdajax.runtime.arrays import Leaf
from cdajax.runtime.platforms import fixed

_MOST_LEADERS = 64
_LEAST_SIGNAL = 1.0  # a coefficient over its standard error
_LEAST_CORRELATION = 0.7
_MOST_PER_STEP = 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Swaps(Move):
    """Try `num_swaps` of the `pairs` (m, 2) at random. A pair's `signs` is that of its columns' correlation."""

    pairs: Leaf
    signs: Leaf
    num_swaps: Leaf
    suits_any_offset = True

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        ((_, (group,), hypers),) = (own for own in model.effect_priors if model.groups[own.groups[0]] is model.shrunk)
        first_local = hypers[-1] + 1 - model.groups[group].count - len(model.scaled)

        def one_swap(number: Array, point: Point) -> tuple[Point, Info]:
            own, old = branch(key, number), point.unknowns
            chosen = (open_uniform(branch(own, 0), (), point.change.dtype) * len(self.signs)).astype(jnp.int32)
            pair, sign, effects = jnp.asarray(self.pairs)[chosen], jnp.asarray(self.signs)[chosen], list(old.effects)
            effects[group] = effects[group].at[pair].set(sign * effects[group][pair[::-1]])
            shapes = old.shapes.at[first_local + pair].set(old.shapes[first_local + pair[::-1]])
            proposed = judge.evaluate(model, old._replace(effects=tuple(effects), shapes=shapes))
            log_ratio, info = judge.weigh(branch(own, 1), model, point, proposed)
            # Barker's rule: by Metropolis's, equal columns would trade at every step, and `thin` could hide that.
            return accept(branch(own, 2), jax.nn.log_sigmoid(log_ratio), point, proposed)[0], info

        return repeat(self.num_swaps, one_swap, point)

    def settled(self) -> "Swaps":
        return replace(self, num_swaps=fixed(self.num_swaps))


def find_swaps(model: Model, fit: Approximation) -> Swaps | None:
    """Pair the coefficients that seem to matter with every column that is much like theirs."""
    if model.shrunk is None:
        return None
    group = next(k for k, term in enumerate(model.groups) if term is model.shrunk)
    term, weights = jax.device_get(fit.sample or model.rows).groups[group], fit.derivatives.curvature
    means = term.transpose(weights) / weights.sum()
    roots = np.sqrt(np.maximum(term.column_squares(weights) - means**2 * weights.sum(), 1e-12))
    signals = np.abs(fit.means[group]) * roots
    leaders = np.argsort(-signals, kind="stable")[: min(_MOST_LEADERS, (signals > _LEAST_SIGNAL).sum())]
    if not len(leaders):
        return None
    columns = term.predictor(1.0 * (np.arange(term.count)[:, None] == leaders)) - means[leaders]
    correlations = term.transpose(columns * weights[:, None]) / np.outer(roots, roots[leaders])
    others, places = np.nonzero(
        (np.abs(correlations) > _LEAST_CORRELATION) & (np.arange(term.count)[:, None] != leaders)
    )
    pairs, once = np.unique(np.sort(np.column_stack([others, leaders[places]])), return_index=True, axis=0)
    signs = np.sign(correlations[others, places])[once]
    return Swaps(pairs.astype(np.int32), signs, np.int32(min(len(pairs), _MOST_PER_STEP))) if len(pairs) else None
