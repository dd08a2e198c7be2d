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
from cdajax.models.structures import Structure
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


class Tied(NamedTuple):
    """Coordinates for the effects of a `structure`, which colours `mean` + `spread` × their part of x.

    It does so at the chain's own hypers, or if the effects are centred, at those that are `fixed`.
    """

    structure: Structure
    mean: Leaf
    spread: Leaf
    fixed: Leaf | None


class Coordinates(NamedTuple):
    """A map from one vector x, whose entries have roughly unit scale, to the unknowns.

    The head of x gives (θ, log σ) = center + scale @ head. The rest, times `spreads`, plus `means`, gives a value v for
    each level. A term with a `Absorbed` in `absorbed` is centred: v is its effect plus those columns' part of the
    predictor. A term with None there is non-centred: v is its effect over σ. `is_free` marks the other columns, and is
    None if there are none.

    With structures, the shapes come next in x, by `shape_center` and `shape_scale`, and last the effects that are
    `tied`. The groups that those belong to have None among the `means`.
    """

    center: Leaf
    scale: Leaf
    inverse_scale: Leaf
    means: tuple[Leaf, ...]
    spreads: tuple[Leaf, ...]
    absorbed: tuple[Absorbed | None, ...]
    is_free: Leaf | None
    shape_center: Leaf = None
    shape_scale: Leaf = None
    tied: tuple[Tied, ...] = ()

    def split(self, model: Model, x: Leaf) -> tuple[Unknowns, list[Leaf], Leaf]:
        """Return the unknowns, each term's effects with the columns that it absorbs, and the log Jacobian."""
        start, width = len(self.center), len(self.center) - len(model.scaled)
        phi, stretch = self.center + matmul(self.scale, x[:start]), 0.0
        unknowns, effects, totals = Unknowns(phi[:width], phi[width:]), {}, {}

        def take(mean: Leaf, spread: Leaf) -> Leaf:
            nonlocal start
            start += len(mean)
            return mean + spread * x[start - len(mean) : start]

        for k, log_sd in self._plain(model, unknowns):
            values, block = take(self.means[k], self.spreads[k]), self.absorbed[k]
            totals[k] = values * namespace(x).exp(log_sd) if block is None else values
            effects[k] = totals[k] if block is None else values - block.times(unknowns.theta)
            stretch += len(values) * log_sd if block is None else 0.0
        if self.shape_center is not None:
            unknowns = unknowns._replace(shapes=take(self.shape_center, self.shape_scale))
        for (structure, mean, spread, fixed), prior in zip(self.tied, model.effect_priors, strict=False):
            hypers = unknowns.hypers[prior.hypers] if fixed is None else fixed
            effects |= prior.by_group(structure.color(take(mean, spread), hypers))
            stretch -= structure.log_normaliser(hypers).sum()
        order = range(len(effects))
        return (
            unknowns._replace(effects=tuple(effects[k] for k in order)),
            [(effects | totals)[k] for k in order],
            stretch,
        )

    def _plain(self, model: Model, unknowns: Unknowns) -> list[tuple[int, Leaf]]:
        """Return the position and the log σ of each group that has no structure."""
        scaled = [k for k, term in enumerate(model.groups) if term.has_scale]
        return [(k, unknowns.log_sds[place]) for place, k in enumerate(scaled) if self.means[k] is not None]

    def join(self, model: Model, unknowns: Unknowns) -> Array:
        theta, log_sds, effects, shapes = unknowns
        parts = [matmul(self.inverse_scale, jnp.concatenate([theta, log_sds]) - self.center)]
        for k, log_sd in self._plain(model, unknowns):
            block = self.absorbed[k]
            values = effects[k] * jnp.exp(-log_sd) if block is None else effects[k] + block.times(theta)
            parts.append((values - self.means[k]) / self.spreads[k])
        if shapes is not None:
            parts.append((shapes - self.shape_center) / self.shape_scale)
        for (structure, mean, spread, fixed), prior in zip(self.tied, model.effect_priors, strict=False):
            hypers = unknowns.hypers[prior.hypers] if fixed is None else fixed
            parts.append((structure.whiten(prior.effects(effects), hypers) - mean) / spread)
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
    unknowns, totals, stretch = coordinates.split(model, x)
    if coordinates.is_free is None:
        eta = rows.group_part(totals) + (0.0 if rows.offset is None else rows.offset)
    else:
        eta = rows.predictor(unknowns.theta[: model.width] * coordinates.is_free, totals)
    return model.log_prior(unknowns) + stretch - model.losses(eta, unknowns.theta).sum()


def as_top_level_api(
    model: Model, coordinates: Coordinates, columns: Design | None, step_size: Leaf, inverse_mass_matrix: Array
) -> SamplingAlgorithm:
    """Return the sampler. `step_size` and `inverse_mass_matrix` refer to `coordinates`."""
    nuts = blackjax.nuts(partial(logdensity, model, coordinates, columns), step_size, inverse_mass_matrix)

    def init(position: Position, rng_key: Array | None = None) -> NUTSState:
        return NUTSState(position, nuts.init(coordinates.join(model, model.flatten(position))))

    @jax.default_matmul_precision("highest")
    def step(rng_key: Array, state: NUTSState) -> tuple[NUTSState, NUTSInfo]:
        inner, info = nuts.step(rng_key, state.inner)
        stats = NUTSInfo(info.acceptance_rate, info.is_divergent, info.num_integration_steps, info.energy)
        return NUTSState(model.unflatten(coordinates.split(model, inner.position)[0]), inner), stats

    return SamplingAlgorithm(init, step)
