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
from cdajax.families.base import Family
from cdajax.models import Model, Rows, likelihood
from cdajax.models.host_passes import map_on_host
from cdajax.models.likelihood import Quadratic
from cdajax.runtime.arrays import Leaf
from cdajax.runtime.elementwise import elementwise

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
_ROUNDED_UP = 1 + 2.0**-22  # in float32


class Survey(NamedTuple):
    """The rows under the normal θ = center + scale @ u, and their expansion `whole` at its centre.

    `leverages` (n,) are at least the standard deviations of the rows' predictors. The other arrays (n,) hold bounds on
    the rows' remainders after expanding to `degree`: `demand` is their mean over the balls of `radii` by use, `typical`
    is at ‖u‖ = 1, and `guiding` where a trajectory goes. They only steer choices, so float32 will do.
    """

    center: Leaf
    scale: Leaf
    whole: Quadratic
    radii: np.ndarray
    leverages: np.ndarray
    degree: int = 2
    demand: Leaf = None
    typical: Leaf = None
    guiding: Leaf = None

    def keep(self, model: Model, index: Leaf, weights: Leaf) -> Expansion:
        return keep_rows(model, self.center, self.scale, self.whole, index, weights)

    def bounds(self, family: Family, rows: Rows, leverages: np.ndarray) -> np.ndarray:
        """Return cⱼᵢ with |Rᵢ(center + scale @ u)| ≤ cⱼᵢ·(‖u‖/rⱼ)^(`degree` + 1) whenever ‖u‖ ≤ rⱼ.

        The rⱼ are the `radii`, and then those of `typical` and `guiding`.
        """
        width, radii = rows.design.count, np.append(self.radii, [1, _GUIDE_RADIUS])
        row = rows.predictor(self.center[:width]), rows.y, rows.size, leverages
        dispersion = *self.center[width:], *np.linalg.norm(self.scale[width:], axis=1)
        return _bounds(
            family.remainder_bound if self.degree == 2 else family.cubic_bound, *row, *dispersion, radii=radii
        )

    def measured(self, model: Model, degree: int) -> "Survey":
        """Measure the rows against their expansions of this degree."""
        survey = Survey(*self[:5], degree)

        def of_block(rows: Rows, leverages: np.ndarray) -> list[np.ndarray]:
            bounds = survey.bounds(model.family, rows, leverages)
            return [np.einsum("j,ji->i", _BALL_USES[: len(self.radii)], bounds[:-2]), *bounds[-2:]]

        measures = np.empty((3, len(self.leverages)), np.float32)
        return Survey(*survey[:6], *map_on_host(of_block, model.rows, self.leverages, into=measures))


@elementwise
def _bounds(bound: Any, eta: Array, y: Array, size: Array, leverage: Array, *dispersion: Array, radii: Array) -> Array:
    """`dispersion` is its logarithm and that logarithm's standard deviation, if there is one."""

    def within(radius: Array) -> Array:
        return bound(eta, y, size, radius * leverage, *dispersion[:1], *(radius * sd for sd in dispersion[1:]))

    return jnp.where(size > 0, jax.vmap(within)(radii), 0)


def survey_rows(
    model: Model, center: Leaf, scale: Leaf, radius: float | None = None, whole: Quadratic | None = None
) -> Survey:
    """Measure the rows of a model on the host. Giving a `radius` forces thinning, within one ball of that size."""
    radii = np.sqrt(chdtri(len(center), _BALL_TAILS)) if radius is None else np.array([float(radius)])
    own, leverages = scale[: model.width], np.empty(len(model.rows.y), np.float32)
    map_on_host(lambda rows: rows.design.spreads(own) * _ROUNDED_UP, model.rows, into=leverages)
    whole = whole or likelihood.expand(model.family, model.rows, center)
    return Survey(center, scale, whole, radii, leverages).measured(model, 2)


def survey_at_mode(model: Model, radius: float | None = None) -> Survey:
    fit = model.approximation
    return survey_rows(jax.device_get(model), fit.theta, fit.scale, radius, fit.expansion)


def power_of_two(least: float, step: int = 1) -> int:
    """Round a size up, to an exponent that `step` divides, so that similar problems share one compiled program."""
    return 2 ** (step * math.ceil(math.log2(max(least, 1)) / step))


def surrogate_sizes(model: Model, survey: Survey) -> list[int]:
    """Return the sizes to try in turn, until a surrogate reaches the tails.

    The first is none if a normal might do. Then come enough rows that sampling them adds little to the surrogate's
    error, and then four times as many.
    """
    roughness, width = np.minimum(survey.typical, 1).sum(dtype=float), model.width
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
    return survey.keep(model, *select_rows(_guiding_remainders(survey), size))
