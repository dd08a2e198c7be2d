"""BlackJAX's NUTS on a regression, in whitened coordinates."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc.hmc import HMCState
from jax import Array

from cdajax.linear_algebra import solve_triangular
from cdajax.models.differences import loss_rise
from cdajax.models.regression import Position, Regression


class NUTSState(NamedTuple):
    """The `position` in the model's own form, and BlackJAX's state in the sampler's coordinates."""

    position: Position
    inner: HMCState


class NUTSInfo(NamedTuple):
    """BlackJAX's statistics, under the names that ArviZ looks for."""

    acceptance_rate: Array
    diverging: Array
    n_steps: Array
    energy: Array


def whitened_logdensity(
    model: Regression, center: Array, scale: Array, columns: Array | None, whitened: Array
) -> Array:
    """Return the log density of u = `whitened`, where θ = center + scale @ u.

    `columns` is the transposed design (p, n). Given it, rows are read all at once, which is faster for one chain on
    data that fit in the cache. Without it they are read in blocks, which is faster for many chains or many rows.
    """
    rows = model.rows if columns is None else model.rows._replace(design=columns.T)
    change = jnp.matmul(scale, whitened, precision="highest")
    loss = loss_rise(model, rows, center, change, 0.0, in_blocks=columns is None)
    return model.prior.logdensity(center + change) - loss


def in_coordinates(
    nuts: SamplingAlgorithm, enter: Callable[[Position], Array], leave: Callable[[Array], Position]
) -> SamplingAlgorithm:
    """Give a NUTS that works on one vector the model's positions: `enter` and `leave` map between the two."""

    def init(position: Position, rng_key: Array | None = None) -> NUTSState:
        return NUTSState(position, nuts.init(enter(position)))

    @jax.default_matmul_precision("highest")
    def step(rng_key: Array, state: NUTSState) -> tuple[NUTSState, NUTSInfo]:
        inner, info = nuts.step(rng_key, state.inner)
        stats = NUTSInfo(info.acceptance_rate, info.is_divergent, info.num_integration_steps, info.energy)
        return NUTSState(leave(inner.position), inner), stats

    return SamplingAlgorithm(init, step)


def as_top_level_api(
    model: Regression, center: Array, scale: Array, columns: Array | None, step_size: Array, inverse_mass_matrix: Array
) -> SamplingAlgorithm:
    return in_coordinates(
        blackjax.nuts(partial(whitened_logdensity, model, center, scale, columns), step_size, inverse_mass_matrix),
        lambda position: solve_triangular(scale, model.flatten(position) - center),
        lambda whitened: model.unflatten(center + scale @ whitened),
    )
