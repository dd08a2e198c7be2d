"""The Hessian of a model's approximation, in a form that costs little however many levels there are.

The coefficients and the coarser terms are the *head*, whose Hessian is held in full. The finest terms are the *tail*.
They follow the head one after another: each level takes up what it can of the change that its rows have seen so far.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from cdajax.models import Approximation, Model, Rows
from cdajax.terms import Levels, Term

# A term joins the head while that has at most so many entries for each row and term. On a sample the tail costs more,
# as it then makes passes of its own.
_ENTRIES, _ENTRIES_ON_A_SAMPLE = 1, 4
_DRAWS = 128
_SMALL_HEAD, LARGEST_HEAD = 256, 2500


class Curvature(NamedTuple):
    """The `matrix` of all groups, side by side, on the `rows` that the approximation was fitted on.

    Attributes
    ----------
    full, precisions
        The Hessian without the groups' priors, and the diagonal that those add.
    hessian, covariance
        The head's, when the tail follows it. The first leaves out the head's own group priors.
    tail_weights, tail_information
        For each term of the tail, the rows' curvatures less what finer terms take up, and their sums by level.
    """

    rows: Rows
    matrix: sparse.csr_array
    full: sparse.csr_array
    precisions: np.ndarray
    hessian: np.ndarray
    covariance: np.ndarray
    tail_weights: list[np.ndarray]
    tail_information: list[np.ndarray]

    @property
    def tail(self) -> list[Levels]:
        return _last(self.rows, len(self.tail_weights))

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        """Return what `cdajax.terms.Term.transpose` does, for the design and all groups."""
        return np.concatenate([self.rows.design.transpose(weights), self.matrix.T @ weights])

    def variances_about(self, own: slice, shares: np.ndarray) -> np.ndarray:
        """Return the variances of one term's effects, less their mean by `shares`."""
        if own.start >= len(self.hessian):
            information = np.concatenate([self.hessian.diagonal(), *self.tail_information])
            return 1 / (information + self.precisions)[own]
        return variances_about(self.covariance[own, own], shares)


class SampledCurvature(NamedTuple):
    """What an envelope needs of a `Curvature`, from `draws` (draws, unknowns) of a model's blocks about zero."""

    rows: Rows
    covariance: np.ndarray
    draws: np.ndarray

    @classmethod
    def of(cls, model: Model, fit: Approximation) -> "SampledCurvature":
        scores = np.random.default_rng(0).standard_normal((_DRAWS, len(fit.blocks.center)))
        scale, draws = fit.scale[: model.width], fit.blocks.place(scores)[0] - fit.blocks.center
        return cls(jax.device_get(fit.sample or model.rows), scale @ scale.T, draws)

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        return np.concatenate([term.transpose(weights) for term in (self.rows.design, *self.rows.groups)])

    def variances_about(self, own: slice, shares: np.ndarray) -> np.ndarray:
        return ((self.draws[:, own] - (self.draws[:, own] @ shares)[:, None]) ** 2).mean(axis=0)

    def folding(self, own: slice, fold: np.ndarray) -> "SampledCurvature":
        """Add ``fold @`` the coefficients to one term's effects."""
        draws = self.draws.copy()
        draws[:, own] += draws[:, : fold.shape[1]] @ fold.T
        return self._replace(draws=draws)


Spreads = Curvature | SampledCurvature


def variances_about(covariance: np.ndarray, shares: np.ndarray) -> np.ndarray:
    variances = covariance.diagonal() - 2 * covariance @ shares + shares @ covariance @ shares
    return np.maximum(variances, 1e-12 * covariance.diagonal().max())


def _last(rows: Rows, count: int) -> list[Levels]:
    return [levels for term in rows.groups[len(rows.groups) - count :] if (levels := term.partition())]


def _tail_length(rows: Rows, entries: int) -> int:
    ends = rows.design.count + np.cumsum([0, *(term.count for term in rows.groups)])
    most = np.clip(np.sqrt(entries * len(rows.y) * len(ends)), _SMALL_HEAD, LARGEST_HEAD)
    unfit = [k + 1 for k, term in enumerate(rows.groups) if term.partition() is None]
    length = len(rows.groups) - max(0, int((ends <= most).sum()) - 1, *unfit)
    # Alone, the last term needs no matrix of its own, only links to the others.
    return 0 if length == 1 and ends[-1] * ends[-2] <= 2 * most**2 and ends[-1] <= LARGEST_HEAD else length


def _reduce_weights(tail: list[Levels], weights: np.ndarray, precisions: np.ndarray) -> list[np.ndarray]:
    """Where a level shares rows with a finer level, that one takes up their part of its own precision."""
    reduced = [weights] * len(tail)
    for fine in reversed(range(len(tail))):
        index, covariate = tail[fine].on_host()
        totals = (np.bincount(index, reduced[fine] * covariate**2) + precisions[fine])[index]
        for coarse in range(fine):
            levels, own = tail[coarse].on_host()
            cells = np.unique(levels.astype(np.int64) * tail[fine].count + index, return_inverse=True)[1]
            shared, alone = (np.bincount(cells, reduced[fine] * own * other)[cells] for other in (covariate, own))
            reduced[coarse] = reduced[coarse] * (1 - shared**2 / np.maximum(alone * totals, 1e-300))
    return reduced


def _prior_precision(model: Model, theta: np.ndarray) -> np.ndarray:
    prior = jax.device_get(model.prior)
    return prior.gaussian(1.0 if prior.df is None else prior.mean_precisions(theta))[0]


def measure_curvature(model: Model, fit: Approximation) -> Curvature:
    rows, weights, width = jax.device_get(fit.sample or model.rows), fit.derivatives.curvature, model.width
    matrix = sparse.hstack([sparse.csr_array((len(weights), 0)), *(term.matrix() for term in rows.groups)], "csr")

    def with_design(terms: Sequence[Term], weights: np.ndarray) -> np.ndarray:
        return np.hstack([np.zeros((width, 0)), *(rows.design.cross(term, weights) for term in terms)])

    corner = rows.design.gram(weights) + _prior_precision(model, fit.theta)[:width, :width]
    side = sparse.csr_array(with_design(rows.groups, weights))
    full = sparse.block_array([[corner, side], [side.T, matrix.T @ (matrix * weights[:, None])]], format="csr")
    precisions = np.repeat([0.0, *np.exp(-2 * fit.log_sds)], [width, *(term.count for term in rows.groups)])

    tail = _last(rows, _tail_length(rows, _ENTRIES_ON_A_SAMPLE if fit.sample else _ENTRIES))
    head = first = len(precisions) - sum(term.count for term in tail)
    reduced = _reduce_weights(tail, weights, np.exp(-2 * fit.log_sds[len(rows.groups) - len(tail) :]))
    information = [term.by_level(each * term.on_host()[1] ** 2) for term, each in zip(tail, reduced, strict=True)]
    responses = np.empty((len(precisions) - head, head))
    for term, own_weights, own_information in zip(tail, reduced, information, strict=True):
        links = (term.matrix() * own_weights[:, None]).T.tocsr() @ matrix
        falls = links[:, head - width : first - width] @ responses[: first - head]
        falls += np.hstack([with_design([term], own_weights).T, links[:, : head - width].toarray()])
        responses[first - head :][: term.count] = -falls / (own_information + precisions[first])[:, None]
        first += term.count
    cross = full[:head, head:] @ responses
    of_tail = (full[head:, head:] + sparse.diags_array(precisions[head:])) @ responses
    hessian = full[:head, :head] + cross + cross.T + responses.T @ of_tail
    covariance = np.linalg.inv(hessian + np.diag(precisions[:head]))
    return Curvature(rows, matrix, full, precisions, hessian, covariance, reduced, information)
