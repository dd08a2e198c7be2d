"""How far each row is from its Taylor expansion, and how many rows can therefore stand for all."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from cdajax.calibration.compression import select_rows
from cdajax.calibration.expansion import Expansion, keep_rows
from cdajax.models import Model, Rows
from cdajax.models.approximation.laplace import expand_model
from cdajax.models.likelihood import Quadratic
from cdajax.models.rows import map_over_rows
from cdajax.runtime.arrays import Leaf
from cdajax.runtime.compiler import briefly_used

# Nested balls, by the share of a normal that lies outside each, and a guess at the share of steps that each one
# serves, which is generous to skewed posteriors. A wrong guess costs speed only.
_BALL_TAILS = np.array([0.3, 1e-2, 1e-5, 1e-12, 1e-30])
_BALL_USES = np.array([0.7, 0.25, 5e-3, 2e-5, 1e-9])
# Errors from sampling m rows have a variance near (the sum of typical remainders)²/m. This many rows for each unit of
# that square balances the acceptance lost against the time spent.
ROWS_PER_ROUGHNESS = 60
# Below this sum for each coefficient, which takes about 70 events for each, latents cost more than they gain.
_NORMAL_ROUGHNESS = 0.02
_GUIDE_RADIUS = 2.5
_GUIDE_VARIANCE = 0.02

_select_rows = jax.jit(select_rows, static_argnums=1)


class Survey(NamedTuple):
    """The rows under the normal θ = center + scale @ u, and their expansion `whole` at its centre.

    The arrays (n,) hold bounds on the rows' remainders after expanding to `degree`: `demand` is their mean over the
    balls of `radii` by use, `typical` is at ‖u‖ = 1, and `guiding` where a trajectory goes. They only steer choices,
    so float32 will do.
    """

    center: Array
    scale: Array
    whole: Quadratic
    radii: np.ndarray
    degree: int
    demand: np.ndarray
    typical: np.ndarray
    guiding: np.ndarray

    def keep(self, model: Model, index: Leaf, weights: Leaf) -> Expansion:
        return keep_rows(model, self.center, self.scale, np.linalg.inv(self.scale), self.whole, index, weights)

    def cubic(self, model: Model) -> "Survey":
        """Measure the rows again, against their cubic expansions."""
        return Survey(*self[:4], 3, *map(np.asarray, _measure_rows(model, self.center, self.scale, self.radii, 3)))


def remainder_bounds(model: Model, center: Array, scale: Array, radii: Array, degree: int, rows: Rows) -> Array:
    """Return cⱼᵢ with |Rᵢ(center + scale @ u)| ≤ cⱼᵢ·(‖u‖/radiiⱼ)^(`degree` + 1) whenever ‖u‖ ≤ radiiⱼ."""
    width = len(model.names)
    bound: Any = model.family.remainder_bound if degree == 2 else model.family.cubic_bound
    eta, leverage = rows.predictor(center[:width]), jnp.linalg.norm(rows.design.predictor(scale[:width]), axis=1)

    def within(radius: Array) -> Array:
        dispersion = *center[width:], *(radius * jnp.linalg.norm(scale[width:], axis=1))
        return bound(eta, rows.y, rows.size, radius * leverage, *dispersion)

    return jnp.where(rows.size > 0, jax.vmap(within)(radii), 0)


@briefly_used("degree")
def _measure_rows(model: Model, center: Array, scale: Array, radii: Array, degree: int) -> list[Array]:
    def of_block(rows: Rows) -> list[Array]:
        bounds = remainder_bounds(model, center, scale, jnp.append(radii, np.array([1, _GUIDE_RADIUS])), degree, rows)
        return [part.astype(jnp.float32) for part in (_BALL_USES[: len(radii)] @ bounds[:-2], *bounds[-2:])]

    return map_over_rows(of_block, model.rows)


def survey_rows(model: Model, center: Leaf, scale: Leaf, radius: float | None = None) -> Survey:
    """Measure the rows. Giving a `radius` forces thinning, within one ball of that size."""
    radii = np.sqrt(chdtri(len(center), _BALL_TAILS)) if radius is None else np.array([float(radius)])
    measures = map(np.asarray, _measure_rows(model, center, scale, radii, 2))
    return Survey(center, scale, expand_model(model, center)[0], radii, 2, *measures)


def power_of_two(least: float, step: int = 1) -> int:
    """Round a size up, to an exponent that `step` divides, so that similar problems share one compiled program."""
    return 2 ** (step * math.ceil(math.log2(max(least, 1)) / step))


def surrogate_sizes(model: Model, survey: Survey) -> list[int]:
    """Return the sizes to try in turn, until a surrogate reaches the tails.

    The first is none if a normal might do. Then come enough rows that sampling them adds little to the surrogate's
    error, and then four times as many.
    """
    roughness, width = np.minimum(survey.typical, 1).sum(dtype=float), len(model.names)
    size = power_of_two(np.clip(ROWS_PER_ROUGHNESS * roughness**2, max(3 * width, 16), max(5 * width, 128)))
    normal = [0] if roughness < _NORMAL_ROUGHNESS * min(width, 8) else []
    return [*normal, size, *([4 * size] if size < len(survey.typical) else [])]


def _guiding_remainders(survey: Survey) -> np.ndarray:
    return np.minimum(survey.guiding, 1e6, dtype=float) / _GUIDE_RADIUS**3


def guide_size(survey: Survey) -> int:
    """Return how many rows must steer a trajectory, for the error in the loss to be well under 1."""
    remainders = _guiding_remainders(survey)
    # Sampling the rows below a cut, with chances remainder/cut, gives a variance of at most the cut times their sum.
    ordered = np.sort(remainders)
    totals = np.cumsum(ordered)
    below = max(int(np.searchsorted(ordered * totals, _GUIDE_VARIANCE)), 1)
    cut = min([_GUIDE_VARIANCE / max(totals[below - 1], 1e-200), *ordered[below : below + 1]])
    del ordered, totals
    return power_of_two(max(np.minimum(remainders / max(cut, 1e-200), 1).sum(), 128))


def build_guide(model: Model, survey: Survey) -> Expansion:
    size = guide_size(survey)
    if 2 * size > len(survey.guiding):
        return Expansion(survey.center, survey.whole.value)
    return survey.keep(model, *_select_rows(_guiding_remainders(survey), size))
