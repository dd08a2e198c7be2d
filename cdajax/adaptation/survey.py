"""How far each row is from its quadratic expansion, and the tables that follow from that."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from cdajax.calibration.compression import select_rows
from cdajax.calibration.expansion import Expansion, keep_rows
from cdajax.kernels.thinning import Thinning
from cdajax.models.likelihood import Quadratic
from cdajax.models.regression import Regression, expand_model
from cdajax.models.rows import Leaf, Rows, map_over_rows, reduce_over_rows
from cdajax.models.scaling import aligned_empty, host_blocks
from cdajax.random.poisson import RATES

# Nested balls, by the share of a normal that lies outside each, and a guess at the share of steps that each one
# serves, which is generous to skewed posteriors. A wrong guess costs speed only.
_BALL_TAILS = np.array([0.3, 1e-2, 1e-5, 1e-12, 1e-30])
_BALL_USES = np.array([0.7, 0.25, 5e-3, 2e-5, 1e-9])
# A row picked at random costs about as much as this many read in order.
_RANDOM_READ_COST = 16.0
# Thinning takes a second to compile, which a saving of fewer rows than this never repays.
_THINNING_OVERHEAD = 1000
# Errors from sampling m rows have a variance near (the sum of typical remainders)²/m. This many rows for each unit of
# that square balances the acceptance lost against the time spent.
_ROWS_PER_ROUGHNESS = 60
# Below this sum for each coefficient, which takes about 70 events for each, latents cost more than they gain.
_NORMAL_ROUGHNESS = 0.02
_GUIDE_RADIUS = 2.5
_GUIDE_VARIANCE = 0.02

_select_rows = jax.jit(select_rows, static_argnums=1)


class Survey(NamedTuple):
    """The rows under the normal θ = center + scale @ u, and their expansion `whole` at its centre.

    The arrays (n,) hold bounds on the rows' remainders: `demand` is their mean over the balls of `radii` by use,
    `typical` is at ‖u‖ = 1, and `guiding` where a trajectory goes. They only steer choices, so float32 will do.
    """

    center: Array
    scale: Array
    whole: Quadratic
    radii: np.ndarray
    demand: np.ndarray
    typical: np.ndarray
    guiding: np.ndarray

    def keep(self, model: Regression, index: Leaf, weights: Leaf) -> Expansion:
        return keep_rows(model, self.center, self.scale, np.linalg.inv(self.scale), self.whole, index, weights)


def _remainder_bounds(model: Regression, center: Array, scale: Array, radii: Array, rows: Rows) -> Array:
    """Return cⱼᵢ with |Rᵢ(center + scale @ u)| ≤ cⱼᵢ·(‖u‖/radiiⱼ)³ whenever ‖u‖ ≤ radiiⱼ."""
    width = len(model.names)
    eta, leverage = rows.predictor(center[:width]), jnp.linalg.norm(rows.design @ scale[:width], axis=1)

    def within(radius: Array) -> Array:
        dispersion = *center[width:], *(radius * jnp.linalg.norm(scale[width:], axis=1))
        return model.family.remainder_bound(eta, rows.y, rows.size, radius * leverage, *dispersion)

    return jnp.where(rows.size > 0, jax.vmap(within)(radii), 0)


@jax.jit
def _measure_rows(model: Regression, center: Array, scale: Array, radii: Array) -> list[Array]:
    def of_block(rows: Rows) -> list[Array]:
        bounds = _remainder_bounds(model, center, scale, jnp.append(radii, np.array([1, _GUIDE_RADIUS])), rows)
        return [part.astype(jnp.float32) for part in (_BALL_USES[: len(radii)] @ bounds[:-2], *bounds[-2:])]

    return map_over_rows(of_block, model.rows)


@jax.jit
def _largest_per_ticket(model: Regression, center: Array, scale: Array, radii: Array, counts: Array) -> Array:
    def of_block(rows: Rows, counts: Array) -> Array:
        bounds = jnp.nan_to_num(_remainder_bounds(model, center, scale, radii, rows), nan=jnp.inf)
        return jnp.where(counts > 0, bounds / counts, 0).max(axis=1)

    return reduce_over_rows(of_block, jnp.maximum, model.rows, counts)


def survey_rows(model: Regression, center: Leaf, scale: Leaf, radius: float | None = None) -> Survey:
    """Measure the rows. Giving a `radius` forces thinning, within one ball of that size."""
    radii = np.sqrt(chdtri(len(center), _BALL_TAILS)) if radius is None else np.array([float(radius)])
    measures = map(np.asarray, _measure_rows(model, center, scale, radii))
    return Survey(center, scale, expand_model(model, center)[0], radii, *measures)


def power_of_two(least: float, step: int = 1) -> int:
    """Round a size up, to an exponent that `step` divides, so that similar problems share one compiled program."""
    return 2 ** (step * math.ceil(math.log2(max(least, 1)) / step))


def surrogate_size(model: Regression, survey: Survey) -> int:
    """Choose enough rows that sampling them adds little to the surrogate's error, or none if a normal would do."""
    roughness = np.minimum(survey.typical, 1).sum(dtype=float)
    if roughness < _NORMAL_ROUGHNESS * min(len(model.names), 8):
        return 0
    return power_of_two(
        np.clip(_ROWS_PER_ROUGHNESS * roughness**2, max(3 * len(model.names), 16), max(5 * len(model.names), 128))
    )


def _issue_tickets(demand: np.ndarray, is_light: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each light row one ticket, and the rest in proportion to `demand`. Whole tickets make the chances exact."""
    total = power_of_two(max(2 * len(demand), min(4 * len(demand), 2**20), 1024))
    per_demand = (total - len(demand)) / max(demand.sum(where=is_light, dtype=float), 1e-290)
    # Reading a ticket is a cache miss unless the table is small.
    tickets = aligned_empty((total,), np.uint16 if len(demand) <= 2**16 else np.int32)
    counts = aligned_empty(demand.shape, np.int32)
    blocks = list(host_blocks(demand[:, None]))
    for block in blocks:
        counts[block] = np.where(is_light[block], demand[block] * np.float64(per_demand) + 1, 0)
    each, extra = divmod(total - int(counts.sum()), int(is_light.sum()))
    issued = 0
    for block in blocks:
        light = np.flatnonzero(is_light[block]) + block.start
        counts[light] += each + (np.arange(len(light)) < extra)
        owners = np.repeat(light, counts[light])
        tickets[issued : issued + len(owners)] = owners
        issued, extra = issued + len(owners), extra - len(light)
    return tickets, counts


def build_thinning(model: Regression, survey: Survey) -> Thinning | None:
    """Build the tables of the thinned accept, or return None if reading every row is cheaper."""
    demand, num_rows, is_forced = survey.demand, len(survey.demand), len(survey.radii) == 1
    num_heavy = num_rows - int(np.count_nonzero(demand < 1 / _RANDOM_READ_COST))
    num_heavy = min(num_heavy, num_rows - 1) or 1 if is_forced else power_of_two(max(num_heavy / 2, 16), step=2)
    if num_heavy >= num_rows:
        return None
    heavy = np.sort(np.argpartition(demand, -num_heavy)[-num_heavy:])
    is_light = np.ones(num_rows, bool)
    is_light[heavy] = False
    roughness, mean_rate = (values.sum(where=is_light, dtype=float) for values in (survey.typical, demand))
    least_rate = np.clip(_ROWS_PER_ROUGHNESS * roughness**2, 16, RATES[-1])
    if not is_forced and num_heavy + _RANDOM_READ_COST * max(mean_rate, least_rate) + _THINNING_OVERHEAD > num_rows:
        return None

    tickets, counts = jax.device_put(_issue_tickets(demand, is_light))
    bounds = len(tickets) * np.asarray(_largest_per_ticket(model, survey.center, survey.scale, survey.radii, counts))
    most_rate = np.minimum(max(num_rows / 2, 4 * least_rate), RATES[-1])
    # A few batches to a typical step: fewer would waste rows, and more would pay the overhead of the loop.
    batch_size = power_of_two(np.clip(max(bounds[0], least_rate) / 4, 16, 256), step=2)
    tables: Leaf = tickets, counts, survey.radii, bounds, least_rate, most_rate
    expansion = survey.keep(model, heavy, np.ones(num_heavy))
    return jax.device_put(Thinning(expansion, *tables, batch_size=batch_size))  # type: ignore[misc]


def build_guide(model: Regression, survey: Survey) -> Expansion:
    """Choose the rows that steer a trajectory: enough of them that the error in the loss is well under 1."""
    remainders = np.minimum(survey.guiding, 1e6, dtype=float) / _GUIDE_RADIUS**3
    # Sampling the rows below a cut, with chances remainder/cut, gives a variance of at most the cut times their sum.
    ordered = np.sort(remainders)
    totals = np.cumsum(ordered)
    below = max(int(np.searchsorted(ordered * totals, _GUIDE_VARIANCE)), 1)
    cut = min([_GUIDE_VARIANCE / max(totals[below - 1], 1e-200), *ordered[below : below + 1]])
    del ordered, totals
    size = power_of_two(max(np.minimum(remainders / max(cut, 1e-200), 1).sum(), 128))
    if 2 * size > len(remainders):
        return Expansion(survey.center, survey.whole.value)
    return survey.keep(model, *_select_rows(remainders, size))
