"""Finding the tails that a proposal would not reach.

A chain whose proposal is lighter than the posterior in some tail hardly ever goes there, and no diagnostic notices. So
warm-up looks for the directions in which the posterior is most skewed, and reads the true density far out along each.
"""

from typing import NamedTuple

import numpy as np

from cdajax.adaptation.survey import Survey
from cdajax.calibration.matched import Calibration
from cdajax.kernels.moves.lines import MOST_LINES_PER_STEP, Lines
from cdajax.models import Model, Rows
from cdajax.models.approximation.modes import prior_terms
from cdajax.models.host_passes import reduce_on_host
from cdajax.runtime.arrays import Leaf, slices
from cdajax.runtime.elementwise import apply

# Up to this skewness, which takes about 70 events, a normal passes the test below.
_HARMLESS_SKEW = 0.12
# Where the surrogate's log density has fallen by the first, the posterior's must have fallen by the second.
_SURROGATE_FALL, _LEAST_FALL = 10.0, 8.0
# A tail is heavy if it has fallen by less than this at the distance `_FAR`. Latents would take too long to cross it.
_FAR, _LEAST_FAR_FALL = 30.0, 15.0
_DISTANCES = np.geomspace(1, 1000, 61)
_POINTS_AT_ONCE = 16
_MOST_SAMPLED_ROWS = 4096
_ALIKE = 0.95
# A Student-t prior can shape a tail once it gives this share of a coefficient's precision.
_FELT_SHARE = 0.01
_SHORTEST_STRIDE = 0.3


class Tails(NamedTuple):
    """Unit `directions` (k, d) in the survey's whitened coordinates, and what was found on either side of each."""

    directions: np.ndarray
    is_missed: np.ndarray
    is_heavy: np.ndarray

    def lines(self, calibration: Calibration, is_chosen: np.ndarray) -> Lines | None:
        """Return moves along the chosen directions."""
        center, scale, whitening = map(np.asarray, (calibration.center, calibration.scale, calibration.whitening))
        return _lines(center, self.directions[is_chosen] @ scale.T, self.directions[is_chosen] @ whitening)


def _lines(center: np.ndarray, steps: np.ndarray, gauges: np.ndarray) -> Lines | None:
    """Repeats fill the arrays up, so that their shape seldom changes."""
    shape = -(-len(steps) // MOST_LINES_PER_STEP) * MOST_LINES_PER_STEP, len(center)
    arrays = center, np.resize(steps, shape), np.resize(gauges, shape)
    return Lines(*arrays, np.int32(len(steps)), np.float64(_SHORTEST_STRIDE)) if len(steps) else None


def _units(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)


def _distinct(directions: np.ndarray, most: int, alike: float = _ALIKE) -> np.ndarray:
    """Keep, in order, up to `most` directions of which no two are nearly parallel."""
    kept, rest = directions[:0], directions
    while len(rest) and len(kept) < most:
        kept, rest = np.vstack([kept, rest[:1]]), rest[np.abs(rest @ rest[0]) < alike]
    return kept


def _skewed_directions(model: Model, survey: Survey, axes: np.ndarray) -> np.ndarray:
    """Return those `axes` along which the loss is skewed, and then the directions in which it is most so.

    The skewness along v is at most Σ aᵢ·|eᵢ·v|³, where eᵢ is row i's direction and aᵢ is six times its typical
    remainder. Systematic sampling of the rows by aᵢ cannot miss a level whose own skewness matters.
    """
    totals = np.cumsum(6 * np.fmin(survey.typical, 1), dtype=float)
    if totals[-1] < _HARMLESS_SKEW:
        return axes[:0]
    count = int(np.clip(4 * totals[-1] / _HARMLESS_SKEW, 512, _MOST_SAMPLED_ROWS))
    index, repeats = np.unique(
        np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1]), return_counts=True
    )
    weights, width = repeats * totals[-1] / count, model.width
    rows = _units(model.rows.design[index].predictor(np.asarray(survey.scale)[:width]))

    def most_skewed(directions: np.ndarray, least: float) -> np.ndarray:
        skews = np.abs((directions @ rows.T) ** 3 @ weights)
        return directions[np.argsort(-skews, kind="stable")[: int((skews > least).sum())]]

    most = 2 * rows.shape[1]
    found = _distinct(most_skewed(rows, _HARMLESS_SKEW / 3), 2 * most, alike=0.7)
    for _ in range(4):  # the power method for a tensor of order three
        found = _units(((found @ rows.T) ** 2 * weights) @ rows)
    return np.vstack([most_skewed(axes, _HARMLESS_SKEW), _distinct(most_skewed(found, _HARMLESS_SKEW), most)])


def suspect_directions(model: Model, survey: Survey) -> np.ndarray:
    """Return the directions (k, d) in which a tail could be longer than a normal's."""
    scale, width = np.asarray(survey.scale), model.width
    whitening = np.linalg.inv(scale)
    axes = _units((whitening[:, :width] @ np.asarray(model.from_user)).T)
    of_priors = axes[:0]
    if model.prior.df is not None:
        # A coefficient may move with the others held, or with the others following it.
        # The prior's own axes are the user's coefficients, in whatever coordinates the model is stated.
        held = _units((whitening[:, :width] @ np.linalg.inv(np.asarray(model.prior.matrix)[:, :width])).T)
        following = np.asarray(model.prior.matrix) @ scale
        feels_prior = prior_terms(model.prior, np.asarray(survey.center))[2] * (following**2).sum(axis=1) > _FELT_SHARE
        of_priors = np.vstack([held[feels_prior], _units(following[feels_prior])])
    of_dispersion = _units(whitening[:, width:].T)
    # A heavy tail follows its axis exactly, so the axes come first, and stay when others are like them.
    directions = np.vstack([of_dispersion, of_priors, _skewed_directions(model, survey, axes)])
    return _distinct(directions, len(directions))


def heavy_axes(model: Model, center: np.ndarray, scale: np.ndarray) -> Lines | None:
    """Return line moves for the single coefficients that feel a Student-t prior, under θ = center + scale @ u."""
    if model.prior.df is None:
        return None
    matrix = np.asarray(model.prior.matrix)
    held = np.pad(np.linalg.inv(matrix[:, : len(matrix)]), [(0, len(center) - len(matrix)), (0, 0)])
    spreads = 1 / np.linalg.norm(np.linalg.solve(scale, held), axis=0)
    feels_prior = prior_terms(model.prior, center)[2] * spreads**2 > _FELT_SHARE
    return _lines(center, (held * spreads).T[feels_prior], (matrix / spreads[:, None])[feels_prior])


def _losses(model: Model, thetas: np.ndarray) -> np.ndarray:
    """Return the loss at each of `thetas` (k, d), the shared loss included."""
    coefficients, extra = np.split(thetas.T, [model.width])

    def of_block(rows: Rows) -> np.ndarray:
        parts = ((rows.predictor(coefficients[:, k]), extra[:, k]) for k in slices(len(thetas), _POINTS_AT_ONCE))
        y, size = rows.y[:, None], rows.size[:, None]
        return np.concatenate([apply(model.family.loss, eta, y, size, *own).sum(axis=0) for eta, own in parts])

    return reduce_on_host(of_block, model.rows) + [model.shared_loss(theta) for theta in thetas]


@np.errstate(all="ignore")
def probe_tails(model: Model, calibration: Calibration, directions: np.ndarray) -> Tails:
    """Compare the surrogate with the posterior on both sides of each direction.

    The posterior is read where the surrogate's log density has fallen by `_SURROGATE_FALL`, and at `_FAR`.
    """
    if not len(directions):
        return Tails(directions, *np.zeros((2, 0), bool))
    prior, both = model.prior.in_frame(calibration.center, calibration.scale), np.vstack([directions, -directions])

    def prior_falls(points: Leaf) -> Leaf:
        return prior.logdensity(0 * points[0]) - np.array([prior.logdensity(point) for point in points])

    def reach(direction: np.ndarray) -> tuple[Leaf, Leaf]:
        points = _DISTANCES[:, None] * direction
        falls = calibration.surrogate_loss(points) + prior_falls(points)
        past = (falls > _SURROGATE_FALL).argmax() if (falls > _SURROGATE_FALL).any() else -1
        return _DISTANCES[past], falls[past]

    distances, expected = np.transpose([reach(direction) for direction in both])
    points = np.vstack([distances[:, None] * both, _FAR * both])
    falls = _losses(model, calibration.center + points @ calibration.scale.T) - calibration.loss + prior_falls(points)
    falls[: len(both)] *= _SURROGATE_FALL / np.clip(expected, 1e-3, 2 * _SURROGATE_FALL)
    # A fall that overflows is NaN, and is no tail.
    near, far = np.nan_to_num(falls, nan=np.inf).reshape(2, 2, -1).min(axis=1)
    return Tails(directions, near < _LEAST_FALL, far < _LEAST_FAR_FALL)
