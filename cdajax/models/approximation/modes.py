"""The search for further modes, on the host.

Every loss is convex, so only a Student-t prior can make a second mode: one near the prior's centre, and one near what
the data say. The search takes each coefficient in turn, holds it at its prior's centre or frees it of its prior, and
then lets Newton's method settle under the true prior.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from cdajax.models.approximation.newton import minimize
from cdajax.models.priors.coefficients import StandardPrior

Expand = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]

MOST_MODES = 8
# A mode with less of the mass than this moves no quantile that anyone reads.
TELLING_WEIGHT = 1e-3
# Masses come from normal approximations, which can be far too low, so much lighter modes are kept as well.
_LEAST_WEIGHT = 1e-6
_MOST_SEARCHES = 64
_HOLDING_PASSES = 15
# The precisions that hold a coefficient at its prior's centre and that free it, in units of the prior's scale.
_HELD, _FREED_SHARE = 100.0, 1e-6
# Chains do not cross a valley that lies this far below the peak, in log density, often enough to weigh its two sides.
_DEEP_VALLEY = 6.0
_VALLEY_POINTS = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])


class Modes(NamedTuple):
    """k normal approximations θ = centers[j] + scales[j] @ u, the heaviest first, with their rough `weights`.

    `is_apart` (k,) marks those that a deep valley parts from the first. `unlisted` is the weight of any such modes
    that were found beyond `MOST_MODES`.
    """

    centers: np.ndarray
    scales: np.ndarray
    weights: np.ndarray
    is_apart: np.ndarray
    unlisted: float = 0.0

    @property
    def weight_apart(self) -> float:
        return float(self.weights[self.is_apart].sum()) + self.unlisted


class _Peak(NamedTuple):
    center: np.ndarray
    loss: float
    hessian: np.ndarray

    @property
    def log_mass(self) -> float:
        return -self.loss - np.linalg.slogdet(self.hessian)[1] / 2

    def distance(self, point: np.ndarray) -> float:
        return float(np.sqrt(max((point - self.center) @ self.hessian @ (point - self.center), 0)))


def prior_terms(prior: StandardPrior, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each coefficient's standard value, loss and mean mixing precision under a Student-t `prior`."""
    values, df = np.asarray(prior.matrix) @ theta + np.asarray(prior.shift), np.asarray(prior.df)
    return values, (df + 1) / 2 * np.log1p(values**2 / df), (df + 1) / (df + values**2)


def _with_normal_prior(expand: Expand, prior: StandardPrior, index: int, precision: float) -> Expand:
    """Swap one coefficient's prior for a normal with the same centre."""
    row = np.asarray(prior.matrix)[index]

    def swapped(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        total, gradient, hessian = expand(theta)
        value, loss, own = (terms[index] for terms in prior_terms(prior, theta))
        gain = precision - own
        return (
            total - loss + precision * value**2 / 2,
            gradient + gain * value * row,
            hessian + gain * np.outer(row, row),
        )

    return swapped


def _conflicts(prior: StandardPrior, peak: _Peak) -> Iterator[tuple[int, float]]:
    """Yield the coefficients that might have another mode, each with a precision to try. The likeliest come first."""
    matrix, (values, _, precisions) = np.asarray(prior.matrix), prior_terms(prior, peak.center)
    variances = (matrix * np.linalg.solve(peak.hessian, matrix.T).T).sum(axis=1)
    # What the data and the other priors say of each coefficient alone is a normal with this mean and precision.
    share = np.clip(1 - precisions * variances, 1e-12, 1)
    means, information = values / share, share / variances
    conflict = np.abs(means) * np.sqrt(information)
    # The log of a Student-t is convex in places, but too slightly to outweigh information that is sharp on its scale.
    for index in sorted(np.flatnonzero((conflict > 1) & (information < 4)), key=lambda index: -conflict[index]):
        for precision, target in [(_HELD, 0.0), (_FREED_SHARE * precisions[index], means[index])]:
            if abs(target - values[index]) > 1.5 * np.sqrt(variances[index]):
                yield int(index), precision


def _is_summit(prior: StandardPrior, peak: _Peak) -> bool:
    """Tell a mode from a saddle, at which Newton's method stops too if the columns are symmetric."""
    matrix, (values, _, precisions) = np.asarray(prior.matrix), prior_terms(prior, peak.center)
    excess = 2 * precisions**2 * values**2 / (np.asarray(prior.df) + 1)
    whitened = np.linalg.solve(np.linalg.cholesky(peak.hessian), matrix.T)
    return bool(np.linalg.eigvalsh((whitened * excess) @ whitened.T).max() < 1.001)


def _search(expand: Expand, prior: StandardPrior, first: _Peak) -> list[_Peak]:
    peaks, waiting, searches = [first], [first], 0

    def is_known(point: np.ndarray) -> bool:
        return any(peak.distance(point) < 0.5 for peak in peaks)

    while waiting and searches < _MOST_SEARCHES:
        waiting.sort(key=lambda peak: peak.log_mass)
        origin = waiting.pop()
        if origin.log_mass < max(peak.log_mass for peak in peaks) + np.log(_LEAST_WEIGHT):
            break
        for index, precision in list(_conflicts(prior, origin))[: _MOST_SEARCHES - searches]:
            searches += 1
            held = minimize(_with_normal_prior(expand, prior, index, precision), origin.center, _HOLDING_PASSES)
            found = None if held is None else minimize(expand, held[0], is_done=is_known)
            if found is not None and not is_known(found[0]):
                peaks.append(_Peak(*found))
                waiting.append(peaks[-1])
    return [peak for peak in peaks if _is_summit(prior, peak)] or [first]


def find_modes(expand: Expand, prior: StandardPrior, center: np.ndarray, loss: float, hessian: np.ndarray) -> Modes:
    """Return the modes, given one. `expand` is the negative log posterior's value, gradient and Hessian at a θ.

    In that Hessian, each Student-t counts with its mean mixing precision.
    """
    peaks = [_Peak(center, loss, hessian)]
    with np.errstate(all="ignore"):
        if prior.df is not None:
            peaks = sorted(_search(expand, prior, peaks[0]), key=lambda peak: -peak.log_mass)
    weights, top = softmax([peak.log_mass for peak in peaks]), peaks[0]

    def is_apart(peak: _Peak) -> bool:
        way = (top.center + share * (peak.center - top.center) for share in _VALLEY_POINTS)
        return peak is not top and any(expand(point)[0] > top.loss + _DEEP_VALLEY for point in way)

    count = int((weights > _LEAST_WEIGHT).sum())
    apart = np.array([is_apart(peak) for peak in peaks[:count]])
    # Where there are too many to list, those that no chain would find by itself come first.
    listed = np.sort(np.argsort(~(apart | (np.arange(count) == 0)), kind="stable")[:MOST_MODES])
    scales = [np.linalg.inv(np.linalg.cholesky(peaks[j].hessian)).T for j in listed]
    unlisted = float(np.delete(weights[:count] * apart, listed).sum())
    return Modes(
        np.array([peaks[j].center for j in listed]), np.array(scales), weights[listed], apart[listed], unlisted
    )
