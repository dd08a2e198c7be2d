"""The tables of the thinned accept: which rows every step reads, and how often each of the others is read."""

from typing import NamedTuple

import jax
import numpy as np

from cdajax.adaptation.pilot import gradient_cost
from cdajax.adaptation.survey import ROWS_PER_ROUGHNESS, Survey, power_of_two
from cdajax.calibration.cubic import Cubic, cubic_work, third_derivatives
from cdajax.calibration.tickets import issue_tickets
from cdajax.kernels.judges.thinning import Thinning
from cdajax.models import Model, Rows
from cdajax.models.host_passes import reduce_on_host
from cdajax.models.packed import pack
from cdajax.random.poisson import RATES
from cdajax.runtime.arrays import Leaf

# Costs are in rows read in order. A row picked at random costs about as much as this many.
_RANDOM_READ_COST = 16.0
# Thinning takes a second to compile, which a saving of fewer rows than this never repays.
_THINNING_OVERHEAD = 2000
# This many products take about half a second. More are spent on third derivatives only if so many steps repay them.
_MOST_CUBIC_WORK, _REPAYING_STEPS = 1e10, 2400
_PRODUCTS_PER_NANOSECOND = 20


class _Split(NamedTuple):
    """The `heavy` rows of a `survey`, the least rate at which to read the others, and what a step then costs."""

    survey: Survey
    heavy: np.ndarray
    is_light: np.ndarray
    least_rate: float
    cost: float
    third: Cubic | None = None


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


def _with_third(model: Model, split: _Split) -> _Split | None:
    third = third_derivatives(model, split.survey.center, split.survey.scale, split.is_light)
    return None if third is None else split._replace(third=Cubic.of(third))


def _cheapest_split(model: Model, survey: Survey, is_forced: bool) -> _Split:
    """Expand to the third degree where that is affordable and saves rows."""
    quadratic, (num_rows, width) = _split_rows(survey, is_forced), model.rows.design.shape
    at_best = _polynomial_cost(survey, 3) + 20 * _RANDOM_READ_COST
    if model.family.cubic_bound is None or quadratic.cost <= at_best:
        return quadratic
    saving = _REPAYING_STEPS * gradient_cost(int(min(quadratic.cost, num_rows) - at_best), width)
    if cubic_work(model.rows.design) > max(_MOST_CUBIC_WORK, _PRODUCTS_PER_NANOSECOND * saving):
        return quadratic
    if not is_forced and at_best + _THINNING_OVERHEAD > num_rows:
        return quadratic
    cubic = _split_rows(survey.measured(model, 3), is_forced)
    if cubic.cost >= quadratic.cost or (not is_forced and cubic.cost + _THINNING_OVERHEAD > num_rows):
        return quadratic
    return _with_third(model, cubic) or quadratic


def _largest_per_ticket(model: Model, survey: Survey, counts: np.ndarray) -> np.ndarray:
    def of_block(rows: Rows, leverages: np.ndarray, counts: np.ndarray) -> np.ndarray:
        bounds = survey.bounds(model.family, rows, leverages)[: len(survey.radii)]
        return (bounds / counts).max(axis=1, where=counts > 0, initial=0)

    largest = reduce_on_host(of_block, model.rows, survey.leverages, counts, join=np.maximum)
    return np.where(np.isnan(largest), np.inf, largest)


def build_thinning(model: Model, survey: Survey) -> Thinning | None:
    """Build the tables of the thinned accept, or return None if reading every row is cheaper."""
    num_rows, is_forced = len(survey.demand), len(survey.radii) == 1
    survey, heavy, is_light, least_rate, cost, third = _cheapest_split(model, survey, is_forced)
    if len(heavy) == num_rows or (not is_forced and cost + _THINNING_OVERHEAD > num_rows):
        return None

    total = power_of_two(max(2 * num_rows, min(4 * num_rows, 2**20), 1024))
    tickets, counts, _ = issue_tickets(survey.demand, is_light, total)
    with np.errstate(over="ignore"):
        bounds = len(tickets) * _largest_per_ticket(model, survey, counts)
    most_rate = np.minimum(max(num_rows / 2, 4 * least_rate), RATES[-1])
    # A few batches to a typical step: fewer would waste rows, and more would pay the overhead of the loop.
    batch_size = power_of_two(np.clip(max(bounds[0], least_rate) / 4, 16, 256), step=2)
    packed = pack(model.rows, counts, max(bounds[0], least_rate))
    tables: Leaf = tickets, counts, packed, survey.radii, bounds, least_rate, most_rate
    expansion = survey.keep(model, heavy, np.ones(len(heavy)))._replace(third=third)
    return jax.device_put(Thinning(expansion, *tables, batch_size=batch_size))  # type: ignore[misc]
