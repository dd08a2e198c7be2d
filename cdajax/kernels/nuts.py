"""BlackJAX's NUTS on a model, in coordinates that suit it."""

from functools import partial
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc.hmc import HMCState
from jax import Array

from cdajax.models import Model, Position, Unknowns
from cdajax.models.differences import loss_rise
from cdajax.runtime.arrays import Leaf, matmul, namespace
from cdajax.runtime.products import times
from cdajax.terms import Design, map_rows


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


class Absorbed(NamedTuple):
    """Some `columns` of the design, with their `values` for each level of one term."""

    columns: Leaf
    values: Leaf

    def times(self, theta: Leaf) -> Leaf:
        return times(self.values, theta[self.columns]) if len(self.columns) else 0.0


class Coordinates(NamedTuple):
    """A map from one vector x, whose entries have roughly unit scale, to the unknowns.

    The head of x gives (θ, log σ) = center + scale @ head. The rest, times `spreads`, plus `means`, gives a value v for
    each level. A term with a `Absorbed` in `absorbed` is centred: v is its effect plus those columns' part of the
    predictor. A term with None there is non-centred: v is its effect over σ. `is_free` marks the other columns, and is
    None if there are none.
    """

    center: Leaf
    scale: Leaf
    inverse_scale: Leaf
    means: tuple[Leaf, ...]
    spreads: tuple[Leaf, ...]
    absorbed: tuple[Absorbed | None, ...]
    is_free: Leaf | None

    def split(self, x: Leaf) -> tuple[Unknowns, list[Leaf]]:
        """Return the unknowns, and what each term adds to the predictor with the columns it has absorbed."""
        start, width = len(self.center), len(self.center) - len(self.means)
        phi = self.center + matmul(self.scale, x[:start])
        theta, log_sds, effects, totals = phi[:width], phi[width:], [], []
        for k, (mean, spread, block) in enumerate(zip(self.means, self.spreads, self.absorbed, strict=True)):
            values = mean + spread * x[start : start + len(mean)]
            start += len(mean)
            totals.append(values * namespace(x).exp(log_sds[k]) if block is None else values)
            effects.append(totals[k] if block is None else values - block.times(theta))
        return Unknowns(theta, log_sds, tuple(effects)), totals

    def join(self, unknowns: Unknowns) -> Array:
        theta, log_sds, effects = unknowns
        parts = [matmul(self.inverse_scale, jnp.concatenate([theta, log_sds]) - self.center)]
        for k, block in enumerate(self.absorbed):
            values = effects[k] * jnp.exp(-log_sds[k]) if block is None else effects[k] + block.times(theta)
            parts.append((values - self.means[k]) / self.spreads[k])
        return jnp.concatenate(parts)


def logdensity(model: Model, coordinates: Coordinates, columns: Design | None, x: Array) -> Array:
    """Return the log density of x.

    `columns` is the design with its arrays transposed. Given it, rows are read all at once, which is faster for one
    chain on data that fit in the cache. Otherwise they are read in blocks, unless there are group effects.
    """
    rows = model.rows if columns is None else model.rows._replace(design=map_rows(jnp.transpose, columns))
    if not model.groups:
        change = matmul(coordinates.scale, x)
        loss = loss_rise(model, rows, coordinates.center, change, 0.0, in_blocks=columns is None)
        return model.prior.logdensity(coordinates.center + change) - loss
    unknowns, totals = coordinates.split(x)
    if coordinates.is_free is None:
        eta = rows.group_part(totals) + (0.0 if rows.offset is None else rows.offset)
    else:
        eta = rows.predictor(unknowns.theta[: len(model.names)] * coordinates.is_free, totals)
    stretches = [len(totals[k]) * unknowns.log_sds[k] for k, block in enumerate(coordinates.absorbed) if block is None]
    return model.log_prior(unknowns) + sum(stretches) - model.losses(eta, unknowns.theta).sum()


def as_top_level_api(
    model: Model, coordinates: Coordinates, columns: Design | None, step_size: Leaf, inverse_mass_matrix: Array
) -> SamplingAlgorithm:
    """Return the sampler. `step_size` and `inverse_mass_matrix` refer to `coordinates`."""
    nuts = blackjax.nuts(partial(logdensity, model, coordinates, columns), step_size, inverse_mass_matrix)

    def init(position: Position, rng_key: Array | None = None) -> NUTSState:
        return NUTSState(position, nuts.init(coordinates.join(model.flatten(position))))

    @jax.default_matmul_precision("highest")
    def step(rng_key: Array, state: NUTSState) -> tuple[NUTSState, NUTSInfo]:
        inner, info = nuts.step(rng_key, state.inner)
        stats = NUTSInfo(info.acceptance_rate, info.is_divergent, info.num_integration_steps, info.energy)
        return NUTSState(model.unflatten(coordinates.split(inner.position)[0]), inner), stats

    return SamplingAlgorithm(init, step)
