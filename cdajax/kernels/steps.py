"""The steps that kernels share."""

from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import Array, lax

from cdajax.models import Model, Position
from cdajax.models.priors.coefficients import StandardPrior
from cdajax.random.gamma import gamma_or_nan
from cdajax.random.noise import normal, open_uniform
from cdajax.random.streams import substream
from cdajax.runtime.arrays import gather
from cdajax.runtime.linear_algebra import perturbed_solve
from cdajax.runtime.platforms import on_accelerator
from cdajax.runtime.products import entries

State = TypeVar("State")


def draw_gaussian(key: Array, precision: Array, pull: Array, current: Array, relaxation: float | Array = 0.0) -> Array:
    """Draw from N(Λ⁻¹m, Λ⁻¹), where Λ is `precision` (d, d) and m is `pull` (d,).

    The draw has correlation `relaxation` with `current`. Any value in (−1, 1) is reversible for that normal, and a
    negative one cancels the positive correlation that latent variables bring to a Gibbs sweep.
    """
    noise = (1 - relaxation**2) ** 0.5 * normal(key, len(pull), pull.dtype)
    return relaxation * current + perturbed_solve(precision, (1 - relaxation) * pull, noise)


def pack_gaussian(precision: Array, pull: Array) -> Array:
    """Return the pull and then the lower triangle of the precision, as one vector."""
    return jnp.concatenate([pull, precision[np.tril_indices(len(pull))]])


def _places(width: int) -> np.ndarray:
    rows, columns = np.tril_indices(width)
    places = np.empty((width, width), np.int32)
    places[rows, columns] = places[columns, rows] = width + np.arange(len(rows))
    return places


def unpack_gaussian(packed: Array, width: int) -> tuple[Array, Array]:
    return gather(packed, _places(width)), packed[:width]


def sweep_gaussian(key: Array, packed: Array, current: Array, relaxation: float | Array) -> Array:
    """Do `draw_gaussian` to each coordinate in turn, backward half of the time, which makes the sweep reversible.

    `packed` is as from `pack_gaussian`. The sweep needs no factorisation, so an accelerator makes it in a kernel or
    two. In whitened coordinates it mixes nearly as well.
    """
    width, numbers = len(current), entries(packed)
    noise = entries((1 - relaxation**2) ** 0.5 * normal(key, width, current.dtype))
    is_backward, places = open_uniform(substream(key, 1), (), current.dtype) < 0.5, _places(width)

    def in_order(values: list[Array]) -> list[Array]:
        return [lax.select(is_backward, *pair) for pair in zip(values[::-1], values, strict=True)]

    @cache
    def precision(forward: int, backward: int) -> Array:
        return lax.select(is_backward, numbers[backward], numbers[forward])

    values = in_order(entries(current))
    for j, force in enumerate(in_order(numbers[:width])):
        weights = list(map(precision, places[j], places[-1 - j, ::-1]))
        force, sd = reduce(lax.sub, map(lax.mul, weights, values), force), lax.rsqrt(weights[j])
        values[j] += sd * ((1 - relaxation) * sd * force + noise[j])
    return jnp.stack(in_order(values))


def draw_prior_gaussian(key: Array, prior: StandardPrior, x: Array, *, may_fail: bool = False) -> tuple[Array, Array]:
    """Draw the prior's mixing precisions given `x`, if it has any, and return its (precision, pull) given them.

    A caller that stays put on NaN can say that the draw `may_fail`, which spares an accelerator a loop.
    """
    precisions = prior.mean_precisions(x)
    if prior.df is not None:
        shape = jnp.asarray((prior.df + 1) / 2, x.dtype)
        draw = gamma_or_nan if may_fail and on_accelerator() else partial(jax.random.gamma, dtype=x.dtype)
        precisions *= draw(key, shape) / shape
    return prior.gaussian(precisions)


def acceptance_probability(log_ratio: Array) -> Array:
    """Return min(1, ratio). A NaN ratio is a rejection."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def accept(key: Array, log_ratio: Array, current: State, proposed: State) -> tuple[State, Array, Array]:
    """Return the next state, the acceptance probability, and whether it accepted."""
    probability = acceptance_probability(log_ratio)
    is_accepted = open_uniform(key, (), probability.dtype) < probability
    return jax.tree.map(lambda new, old: jnp.where(is_accepted, new, old), proposed, current), probability, is_accepted


def as_algorithm(init: Callable[..., Any], kernel: Callable[..., Any], model: Model, *data: Any) -> SamplingAlgorithm:
    """Bind `model` to `init`, and `model` and `data` to `kernel`."""

    def init_fn(position: Position, rng_key: Array | None = None) -> Any:
        return init(position, model)

    def step_fn(rng_key: Array, state: Any) -> Any:
        return kernel(rng_key, state, model, *data)

    return SamplingAlgorithm(init_fn, step_fn)  # type: ignore[arg-type]
