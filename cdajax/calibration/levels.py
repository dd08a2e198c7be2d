"""What the moves of levels freeze: a surrogate row for each level, and how the levels follow the other unknowns.

All of it comes from the model's approximation, on the host. It shapes proposals only, so any approximation gives the
exact posterior.
"""

from collections.abc import Container
from typing import NamedTuple

import jax
import numpy as np

from cdajax.calibration.latents import INVERSE_GAUSSIAN
from cdajax.families.base import Derivatives
from cdajax.models import Approximation, Model
from cdajax.models.approximation.elimination import eliminate, find_parents
from cdajax.models.approximation.variational import derivatives_at
from cdajax.runtime.arrays import Leaf
from cdajax.terms import Design, Levels

_ROUNDING = 1e-11
# First-order theory gives 1, which overshoots for the most skewed levels.
_SKEW_SHARE = 0.7
_match = jax.jit(INVERSE_GAUSSIAN.match)


class Surrogate(NamedTuple):
    """Each level's surrogate loss, ``shape·√(π² + ψ²)/2 + linear·u``.

    The tilt ψ is `intercept` plus the level's sum of ``shares·η``, which rises by `gain` for each unit of the level's
    effect u. So the surrogate stays in place on the scale of the linear predictor, whatever the other terms do.
    `shares` has an entry for each row, and the rest one for each level.
    """

    shape: Leaf
    gain: Leaf
    linear: Leaf
    intercept: Leaf
    shares: Leaf


class Link(NamedTuple):
    """A term's tie to a parent, with an entry for each of the term's levels.

    `index` is the parent's level, and `coupling` the Hessian's entry between the two. A unit of the parent's effect
    does to the rows what `ratio` units of the level's own do. Where no such number exists, `ratio` is None.
    """

    index: Leaf  # type: ignore[assignment]
    coupling: Leaf
    ratio: Leaf | None


class Follower(NamedTuple):
    """The normal approximation to a term's levels given the coefficients, its σ and its parents' effects.

    A level has the precision ``information + 1/σ²``. Its precision times its mean is `pull`, less ``response @ θ``,
    less each link's coupling times the parent's effect. For a last term with one level per row, `response` is a vector
    that multiplies the rest of the row's predictor, in place of both.
    """

    information: Leaf
    pull: Leaf
    response: Leaf


class LevelCalibration(NamedTuple):
    """Each field has an entry for each group term. A term's `links` are keyed by the parent's position.

    Adding a term's twin to θ does to the rows what adding 1 to all its effects does. It is None if nothing does.
    """

    surrogates: tuple[Surrogate, ...]
    followers: tuple[Follower, ...]
    links: tuple[dict[int, Link], ...]
    twins: tuple[Leaf | None, ...]


def _by_level(term: Levels, rows: Derivatives) -> Derivatives:
    """Return the derivatives of each level's loss in its effect."""
    index, covariate = term.on_host()
    factors = covariate, covariate**2, covariate**3, np.abs(covariate)
    return Derivatives._make(np.bincount(index, f * row, term.count) for f, row in zip(factors, rows, strict=True))


def _surrogate(model: Model, k: int, parents: Container[int], fit: Approximation) -> Surrogate:
    """Match each level up to one standard deviation from its mean, toward the side where its loss is steep.

    A level with no events has a loss that is flat at its mean and a wall further on, and it is the wall that a
    surrogate must get right.
    """
    term, sd = model.partitions[k], np.sqrt(fit.variances[k])
    index, covariate = term.on_host()
    _, curvature, third, _ = _by_level(term, fit.derivatives)
    information = np.where(curvature > 0, curvature, 1)
    shift = sd * np.clip(sd * third / information, -1, 1)
    eta: Leaf = fit.eta + covariate * shift[index]

    # The tilt follows what other terms do to a level's rows in common. What they do to each row apart is averaged over.
    others = (
        other.matrix() ** 2 @ fit.variances[j]
        for j, other in enumerate(model.partitions)
        if j != k and j not in parents
    )
    own_share = covariate**2 * np.asarray(fit.derivatives.curvature) / information[index]
    spread = np.sqrt(sum(others, np.zeros_like(eta)) * np.maximum(1 - own_share, 0))
    rows = derivatives_at(model, fit.theta, eta, spread)
    summed = _by_level(term, rows)
    shape, tilt, gain = jax.device_get(_match(summed))
    # A level that the data do not see has no surrogate, and is proposed from its prior.
    is_seen = shape > 0
    gain = np.where(is_seen, gain, 0)
    shares = covariate * rows.curvature / np.where(is_seen, summed.curvature, 1)[index] * gain[index]
    linear = summed.slope - shape * gain * tilt / (2 * np.hypot(np.pi, tilt))
    return Surrogate(shape, gain, linear, tilt - np.bincount(index, shares * eta, term.count), shares)


def _ratio(term: Levels, parent: Levels) -> np.ndarray | None:
    (index, own), (_, parents) = term.on_host(), parent.on_host()
    squares = np.bincount(index, own**2, term.count)
    ratio = np.bincount(index, own * parents, term.count) / np.where(squares > 0, squares, 1)
    return ratio if (np.abs(ratio[index] * own - parents) <= _ROUNDING * np.abs(parents)).all() else None


def _twin(design: Design, inverse_gram: np.ndarray, term: Levels, length: int) -> np.ndarray | None:
    covariate = term.on_host()[1]
    twin = inverse_gram @ design.transpose(covariate)
    twin += inverse_gram @ design.transpose(covariate - design.predictor(twin))
    is_exact = np.abs(design.predictor(twin) - covariate).max() <= _ROUNDING * np.abs(covariate).max()
    return np.pad(twin, (0, length - len(twin))) if is_exact else None


def calibrate_levels(model: Model, fit: Approximation) -> LevelCalibration:
    """Return the calibration that goes with the approximation `fit`, as NumPy arrays."""
    terms, design = model.partitions, jax.device_get(model.rows.design)
    weights, precisions = np.asarray(fit.derivatives.curvature), np.exp(-2 * fit.log_sds)
    parents = find_parents(terms)
    information, couplings = eliminate(terms, parents, weights, precisions)
    inverse_gram = np.linalg.pinv(design.gram(np.ones(len(weights))), hermitian=True)

    def follower(k: int) -> Follower:
        """Choose the pull and the response that give back the means of `fit` and their derivatives."""
        precision = information[k] + precisions[k]
        # A skewed level's mean moves with σ as a normal's would whose mean lay further out on its flat side.
        lean = _SKEW_SHARE * _by_level(terms[k], fit.derivatives).third * fit.variances[k] ** 2
        pull = precision * (fit.means[k] - lean)
        if k == len(terms) - 1 and terms[k].index is None:
            covariate = terms[k].on_host()[1]
            response = weights * covariate
            return Follower(information[k], pull + response * (fit.eta - covariate * fit.means[k]), response)
        response = -precision[:, None] * fit.responses[k]
        for j, index in parents[k].items():
            response -= couplings[k][j][:, None] * fit.responses[j][index]
            pull += couplings[k][j] * fit.means[j][index]
        return Follower(information[k], pull + response @ fit.theta[: design.count], response)

    def links(k: int) -> dict[int, Link]:
        return {j: Link(i.astype(np.int32), couplings[k][j], _ratio(terms[k], terms[j])) for j, i in parents[k].items()}

    order = range(len(terms))
    return LevelCalibration(
        tuple(_surrogate(model, k, parents[k], fit) for k in order),
        tuple(map(follower, order)),
        tuple(map(links, order)),
        tuple(_twin(design, inverse_gram, term, len(fit.theta)) for term in terms),
    )
