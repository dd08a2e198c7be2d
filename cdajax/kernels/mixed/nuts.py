"""BlackJAX's NUTS on a mixed model, in coordinates that suit it."""

from typing import Any, NamedTuple

import blackjax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array

from cdajax.kernels.nuts import in_coordinates
from cdajax.models.mixed import Mixed, Unknowns, times


class Block(NamedTuple):
    """Some `columns` of the design, with their `values` for each row, or for each level of one term."""

    columns: Any
    values: Any

    def times(self, theta: Array) -> Array | float:
        return times(self.values, theta[self.columns]) if len(self.columns) else 0.0


class Coordinates(NamedTuple):
    """A map from one vector x, whose entries have roughly unit scale, to the unknowns.

    The head of x gives (θ, log σ) = center + scale @ head. The rest, times `spreads`, plus `means`, gives a value v for
    each level. A term with a `Block` in `absorbed` is centred: v is its effect plus those columns' part of the
    predictor. A term with None there is non-centred: v is its effect over σ. `free` holds the other columns.
    """

    center: Array
    scale: Array
    inverse_scale: Array
    means: tuple[Array, ...]
    spreads: tuple[Array, ...]
    absorbed: tuple[Block | None, ...]
    free: Block

    def split(self, x: Array) -> tuple[Unknowns, list[Array]]:
        """Return the unknowns, and what each term adds to the predictor with the columns it has absorbed."""
        start, count = len(self.center), len(self.means)
        phi = self.center + jnp.matmul(self.scale, x[:start], precision="highest")
        theta, log_sds, effects, totals = phi[:-count], phi[-count:], [], []
        for k, (mean, spread, block) in enumerate(zip(self.means, self.spreads, self.absorbed, strict=True)):
            values = mean + spread * x[start : start + len(mean)]
            start += len(mean)
            totals.append(values * jnp.exp(log_sds[k]) if block is None else values)
            effects.append(totals[k] if block is None else values - block.times(theta))
        return Unknowns(theta, log_sds, tuple(effects)), totals

    def join(self, unknowns: Unknowns) -> Array:
        theta, log_sds, effects = unknowns
        parts = [jnp.matmul(self.inverse_scale, jnp.concatenate([theta, log_sds]) - self.center, precision="highest")]
        for k, block in enumerate(self.absorbed):
            values = effects[k] * jnp.exp(-log_sds[k]) if block is None else effects[k] + block.times(theta)
            parts.append((values - self.means[k]) / self.spreads[k])
        return jnp.concatenate(parts)

    def logdensity(self, model: Mixed, x: Array) -> Array:
        unknowns, totals = self.split(x)
        offset = model.fixed.rows.offset
        eta = self.free.times(unknowns.theta) + model.group_part(totals) + (0.0 if offset is None else offset)
        stretches = [len(totals[k]) * unknowns.log_sds[k] for k, block in enumerate(self.absorbed) if block is None]
        return model.log_prior(unknowns) + sum(stretches) - model.losses(eta, unknowns.theta).sum()


def as_top_level_api(
    model: Mixed, *, coordinates: Coordinates, step_size: Array | float, inverse_mass_matrix: Array
) -> SamplingAlgorithm:
    """Return the sampler. `step_size` and the diagonal `inverse_mass_matrix` refer to `coordinates`."""
    return in_coordinates(
        blackjax.nuts(lambda x: coordinates.logdensity(model, x), step_size, inverse_mass_matrix),
        lambda position: coordinates.join(model.flatten(position)),
        lambda x: model.unflatten(coordinates.split(x)[0]),
    )
