"""BlackJAX's NUTS on a regression, in whitened coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import blackjax
import jax
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc.hmc import HMCState
from jax import Array

from cdajax.models import likelihood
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
    model: Regression, center: Array, scale: Array, columns: Array | None
) -> Callable[[Array], Array]:
    """Return the log density of u, where θ = center + scale @ u.

    `columns` is the transposed design (p, n). Given it, rows are read all at once, which is faster for one chain on
    data that fit in the cache. Without it they are read in blocks, which is faster for many chains or many rows.
    """
    rows = model.rows if columns is None else model.rows._replace(design=columns.T)

    def logdensity(whitened: Array) -> Array:
        theta = center + scale @ whitened
        loss = likelihood.total_loss(model.family, rows, theta, in_blocks=columns is None)
        return model.prior.logdensity(theta) - model.shared_loss(theta) - loss

    return logdensity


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
        blackjax.nuts(whitened_logdensity(model, center, scale, columns), step_size, inverse_mass_matrix),
        lambda position: jax.scipy.linalg.solve_triangular(scale, model.flatten(position) - center),
        lambda whitened: model.unflatten(center + scale @ whitened),
    )
