"""How far each row is from its quadratic expansion, and the tables that follow from that."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from cdajax.calibration.compression import select_rows
from cdajax.calibration.expansion import Expansion, keep_all_rows, keep_rows
from cdajax.kernels.thinning import Thinning
from cdajax.models.likelihood import Quadratic
from cdajax.models.regression import Regression, expand_model
from cdajax.models.rows import Leaf, map_over_rows
from cdajax.models.scaling import aligned_copy, aligned_empty
from cdajax.random.poisson import RATES

# Nested balls, by the share of a normal that lies outside each, and a guess at the share of steps that each one
# serves, which is generous to skewed posteriors. A wrong guess costs speed only.
_BALL_TAILS = np.array([0.5, 0.1, 1e-2, 1e-4, 1e-7, 1e-11, 1e-18, 1e-30])
_BALL_USES = np.array([0.5, 0.4, 0.1, 1e-2, 5e-4, 1e-5, 1e-7, 1e-10])
# A row picked at random costs about as much as this many read in order.
_RANDOM_READ_COST = 6.0
# Errors from sampling m rows have a variance near (the sum of typical remainders)²/m. This many rows for each unit of
# that square balances the acceptance lost against the time spent.
_ROWS_PER_ROUGHNESS = 60
_GUIDE_RADIUS = 2.5
_GUIDE_VARIANCE = 0.02

_select_rows = jax.jit(select_rows, static_argnums=1)


class Survey(NamedTuple):
    """The rows under the normal θ = center + scale @ u: `eta` (n,), and its standard deviation `leverage` (n,)."""

    center: Array
    scale: Array
    whole: Quadratic
    eta: Array
    leverage: Array


def survey_rows(model: Regression, center: Leaf, scale: Leaf) -> Survey:
    return Survey(center, scale, expand_model(model, center)[0], *_locate_rows(model, center, scale))


@jax.jit
def _locate_rows(model: Regression, center: Array, scale: Array) -> tuple[Array, Array]:
    width = len(model.names)
    leverage = map_over_rows(lambda rows: jnp.linalg.norm(rows.design @ scale[:width], axis=1), model.rows)
    return model.rows.predictor(center[:width]), leverage


@jax.jit
def remainder_bounds(model: Regression, survey: Survey, radius: Array) -> Array:
    """Return cᵢ with |Rᵢ(center + scale @ u)| ≤ cᵢ·(‖u‖/radius)³ whenever ‖u‖ ≤ `radius`."""
    width, rows = len(model.names), model.rows
    dispersion = *survey.center[width:], *(radius * jnp.linalg.norm(survey.scale[width:], axis=1))
    bounds = model.family.remainder_bound(survey.eta, rows.y, rows.size, radius * survey.leverage, *dispersion)
    return jnp.where(rows.size > 0, bounds, 0)


def _bounds(model: Regression, survey: Survey, radius: float) -> np.ndarray:
    return np.asarray(remainder_bounds(model, survey, float(radius)))


def power_of_two(least: float) -> int:
    """Round a size up, so that similar problems share one compiled program."""
    return 2 ** math.ceil(math.log2(max(least, 1)))


def surrogate_size(model: Regression, survey: Survey) -> int:
    """Choose enough rows that sampling them adds little to the surrogate's error."""
    roughness = np.minimum(_bounds(model, survey, 1.0), 1).sum()
    return power_of_two(
        np.clip(_ROWS_PER_ROUGHNESS * roughness**2, max(3 * len(model.names), 16), max(5 * len(model.names), 128))
    )


def _issue_tickets(demand: np.ndarray, is_light: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each light row one ticket, and the rest in proportion to `demand`. Whole tickets make the chances exact."""
    total = power_of_two(max(2 * len(demand), min(8 * len(demand), 2**20), 1024))
    counts = aligned_empty(demand.shape, np.int32)
    counts[:] = demand * ((total - len(demand)) / max(demand.sum(), 1e-290))
    counts += is_light
    each, extra = divmod(total - int(counts.sum()), int(is_light.sum()))
    counts += is_light * np.int32(each)
    counts += is_light & (np.cumsum(is_light, dtype=np.int32) <= extra)
    return aligned_copy(np.repeat(np.arange(len(demand), dtype=np.int32), counts)), counts


def build_thinning(model: Regression, survey: Survey, radius: float | None = None) -> Thinning | None:
    """Build the tables of the thinned accept, or return None if reading every row is cheaper.

    Giving a `radius` forces thinning, within one ball of that size.
    """
    num_rows = len(model.rows.y)
    radii = np.sqrt(chdtri(len(survey.center), _BALL_TAILS)) if radius is None else np.array([radius])
    demand = np.zeros(num_rows)
    for ball, use in zip(radii, _BALL_USES, strict=False):
        demand += use * _bounds(model, survey, ball)

    num_heavy = int(np.count_nonzero(~(demand * _RANDOM_READ_COST < 1)))
    num_heavy = power_of_two(max(num_heavy, 16)) if radius is None else min(num_heavy, num_rows - 1) or 1
    if num_heavy >= num_rows:
        return None
    heavy = np.sort(np.argpartition(demand, -num_heavy)[-num_heavy:])
    is_light = np.ones(num_rows, bool)
    is_light[heavy], demand[heavy] = False, 0
    least_rate = float(
        np.clip(_ROWS_PER_ROUGHNESS * _bounds(model, survey, 1.0).sum(where=is_light) ** 2, 16, RATES[-1])
    )
    if radius is None and num_heavy + _RANDOM_READ_COST * max(demand.sum(), least_rate) + 100 > num_rows:
        return None

    tickets, counts = _issue_tickets(demand, is_light)
    bounds = np.empty_like(radii)
    for index, ball in enumerate(radii):
        np.divide(_bounds(model, survey, ball), counts, out=demand, where=is_light)
        bounds[index] = len(tickets) * demand.max()
    most_rate = np.minimum(max(num_rows / _RANDOM_READ_COST, 4 * least_rate), RATES[-1])
    expansion = keep_rows(model, survey.center, survey.whole, heavy, np.ones(num_heavy))
    # A few batches to a typical step: fewer would waste rows, and more would pay the overhead of the loop.
    batch_size = power_of_two(np.clip(max(2 * bounds[0], least_rate) / 3, 32, 256))
    tables: Leaf = tickets, counts, np.linalg.inv(survey.scale), radii, bounds, np.float64(least_rate), most_rate
    return jax.device_put(Thinning(expansion, *tables, batch_size=batch_size))  # type: ignore[misc]


def build_guide(model: Regression, survey: Survey) -> Expansion:
    """Choose the rows that steer a trajectory: enough of them that the error in the loss is well under 1."""
    remainders = np.minimum(_bounds(model, survey, _GUIDE_RADIUS), 1e6) / _GUIDE_RADIUS**3
    # Sampling the rows below a cut, with chances remainder/cut, gives a variance of at most the cut times their sum.
    ordered = np.sort(remainders)
    cut = ordered[max(int(np.searchsorted(ordered * np.cumsum(ordered), _GUIDE_VARIANCE)) - 1, 0)]
    size = power_of_two(max(np.minimum(remainders / max(cut, 1e-200), 1).sum(), 128))
    if 2 * size > len(remainders):
        return keep_all_rows(survey.center, survey.whole.value)
    return keep_rows(model, survey.center, survey.whole, *_select_rows(remainders, size))
