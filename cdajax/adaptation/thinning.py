"""The tables of the thinned accept: which rows every step reads, and how often each of the others is read."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cdajax.adaptation.survey import ROWS_PER_ROUGHNESS, Survey, power_of_two, remainder_bounds
from cdajax.calibration.expansion import third_derivatives
from cdajax.calibration.tickets import issue_tickets
from cdajax.kernels.judges.thinning import Thinning
from cdajax.models import Model, Rows
from cdajax.models.rows import reduce_over_rows
from cdajax.random.poisson import RATES
from cdajax.runtime.arrays import Leaf
from cdajax.runtime.compiler import briefly_used

# Costs are in rows read in order. A row picked at random costs about as much as this many.
_RANDOM_READ_COST = 16.0
# Thinning takes a second to compile, which a saving of fewer rows than this never repays.
_THINNING_OVERHEAD = 2000
# Summing third derivatives takes rows × columns³ products. This many take about half a second.
_MOST_CUBIC_WORK = 1e10


class _Split(NamedTuple):
    """The `heavy` rows of a `survey`, the least rate at which to read the others, and what a step then costs."""

    survey: Survey
    heavy: np.ndarray
    is_light: np.ndarray
    least_rate: float
    cost: float


def _split_rows(survey: Survey, is_forced: bool) -> _Split:
    demand, num_rows = survey.demand, len(survey.demand)
    num_heavy = num_rows - int(np.count_nonzero(demand < 1 / _RANDOM_READ_COST))
    num_heavy = min(num_heavy, num_rows - 1) or 1 if is_forced else power_of_two(max(num_heavy, 16), step=2)
    num_heavy = min(num_heavy, num_rows)
    heavy = np.sort(np.argpartition(demand, -num_heavy)[-num_heavy:])
    is_light = np.ones(num_rows, bool)
    is_light[heavy] = False
    roughness, mean_rate = (values.sum(where=is_light, dtype=float) for values in (survey.typical, demand))
    least_rate = np.clip(ROWS_PER_ROUGHNESS * roughness**2, 16 if survey.degree == 2 else RATES[0], RATES[-1])
    cost = num_heavy + _RANDOM_READ_COST * max(mean_rate, least_rate) + _polynomial_cost(survey, survey.degree)
    return _Split(survey, heavy, is_light, least_rate, cost)


def _polynomial_cost(survey: Survey, degree: int) -> float:
    return 0 if degree == 2 else len(survey.center) ** 2 / 2


def _cheapest_split(model: Model, survey: Survey, is_forced: bool) -> _Split:
    """Expand to the third degree where that is affordable and saves rows."""
    quadratic, (num_rows, width) = _split_rows(survey, is_forced), model.rows.design.shape
    at_best = _polynomial_cost(survey, 3) + 20 * _RANDOM_READ_COST
    if model.family.cubic_bound is None or num_rows * width**3 > _MOST_CUBIC_WORK or quadratic.cost <= at_best:
        return quadratic
    if not is_forced and at_best + _THINNING_OVERHEAD > num_rows:
        return quadratic
    return min(quadratic, _split_rows(survey.cubic(model), is_forced), key=lambda split: split.cost)


@briefly_used("degree")
def _largest_per_ticket(model: Model, center: Array, scale: Array, radii: Array, degree: int, counts: Array) -> Array:
    def of_block(rows: Rows, counts: Array) -> Array:
        bounds = jnp.nan_to_num(remainder_bounds(model, center, scale, radii, degree, rows), nan=jnp.inf)
        return jnp.where(counts > 0, bounds / counts, 0).max(axis=1)

    return reduce_over_rows(of_block, jnp.maximum, model.rows, counts)


def build_thinning(model: Model, survey: Survey) -> Thinning | None:
    """Build the tables of the thinned accept, or return None if reading every row is cheaper."""
    num_rows, is_forced = len(survey.demand), len(survey.radii) == 1
    survey, heavy, is_light, least_rate, cost = _cheapest_split(model, survey, is_forced)
    if len(heavy) == num_rows or (not is_forced and cost + _THINNING_OVERHEAD > num_rows):
        return None

    total = power_of_two(max(2 * num_rows, min(4 * num_rows, 2**20), 1024))
    tickets, counts = jax.device_put(issue_tickets(survey.demand, is_light, total)[:2])
    largest = _largest_per_ticket(model, survey.center, survey.scale, survey.radii, survey.degree, counts)
    bounds = len(tickets) * np.asarray(largest)
    most_rate = np.minimum(max(num_rows / 2, 4 * least_rate), RATES[-1])
    # A few batches to a typical step: fewer would waste rows, and more would pay the overhead of the loop.
    batch_size = power_of_two(np.clip(max(bounds[0], least_rate) / 4, 16, 256), step=2)
    tables: Leaf = tickets, counts, survey.radii, bounds, least_rate, most_rate
    expansion = survey.keep(model, heavy, np.ones(len(heavy)))
    if survey.degree == 3:
        expansion = expansion._replace(third=third_derivatives(model, survey.center, survey.scale, is_light))
    return jax.device_put(Thinning(expansion, *tables, batch_size=batch_size))  # type: ignore[misc]
