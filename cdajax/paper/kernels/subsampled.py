"""Subsampled data augmentation, plain or calibrated. It is approximate.

Each step reads every row with an event and a few of the others, weighted to stand for them all.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array
from jax.typing import ArrayLike

from cdajax.kernels.steps import as_algorithm
from cdajax.models import Model
from cdajax.paper.augmentations import find_augmentation
from cdajax.paper.kernels import cda, gibbs, sweep
from cdajax.paper.kernels.sweep import Info, State, Surrogate, init


def build_kernel(inner: Callable[..., tuple[State, Info]], count: int) -> Callable[..., tuple[State, Info]]:
    """Return a kernel that takes a step of `inner` on the rows in `ones` and `count` of those in `zeros`.

    `zeros` is shuffled beforehand, so a window at a random place in it is a uniform subset, found in O(`count`).
    """

    def kernel(
        rng_key: Array, state: State, model: Model, surrogate: Surrogate, ones: Array, zeros: Array, weight: float
    ) -> tuple[State, Info]:
        window_key, inner_key = jax.random.split(rng_key)
        window = jax.random.randint(window_key, (), 0, len(zeros)) + jnp.arange(count)
        index = jnp.concatenate([ones, zeros[window % len(zeros)]])
        rows = surrogate.rows.take(index).weighted(jnp.where(jnp.arange(len(index)) < len(ones), 1, weight))
        r, b = (value[index] if value.ndim else value for value in (surrogate.r, surrogate.b))
        return inner(inner_key, state, model, Surrogate(rows, r, b, None, None))

    return kernel


def as_top_level_api(
    model: Model,
    ones: ArrayLike,
    zeros: ArrayLike,
    weight: float,
    count: int,
    r: ArrayLike | None = None,
    b: ArrayLike = 0.0,
) -> SamplingAlgorithm:
    """With `r` the step is CDA's, and without it plain data augmentation's. `weight` is the paper's k."""
    inner = (gibbs if r is None else cda).build_kernel(find_augmentation(model.family))
    surrogate = sweep.build_surrogate(model.rows, 1.0 if r is None else r, b, None)
    data = surrogate, jnp.asarray(ones), jnp.asarray(zeros), weight
    return as_algorithm(init, build_kernel(inner, count), model, *data)
