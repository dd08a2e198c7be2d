"""The normal approximation of a model with group effects.

The effects are taken as independent normals, and each row's loss is averaged over the variance that they give its
predictor. Newton steps on the means alternate with fixed-point steps on the variances and the standard deviations. A
Laplace approximation would do badly here: a level with no events is far from normal about its mode.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Self

import jax
import numpy as np
from scipy import sparse

from cdajax.errors import InputError
from cdajax.families.base import Derivatives
from cdajax.models.approximation.averaging import averaged, dispersion_step
from cdajax.models.approximation.blocks.search import BlockSearch
from cdajax.models.approximation.elimination import can_factorise, eliminate, find_parents, solve
from cdajax.models.approximation.laplace import first_guess
from cdajax.models.approximation.modes import Modes, find_modes, prior_terms
from cdajax.models.approximation.newton import NO_CURVATURE
from cdajax.models.approximation.normal import Approximation
from cdajax.models.approximation.samples import draw_sample, sample_size
from cdajax.models.priors.scales import SdPrior
from cdajax.models.rows import Rows
from cdajax.runtime.arrays import slices

if TYPE_CHECKING:
    from cdajax.models.model import Model

_MOST_PASSES = 60
_LONGEST_PULL = 2.0
_BLOCK = 4096
_MOST_RESTARTS = 3


def derivatives_at(model: "Model", theta: np.ndarray, eta: np.ndarray, spread: np.ndarray) -> Derivatives:
    """Return the rows' derivatives, averaged over normal predictors with the means `eta` and the sds `spread`."""
    return jax.device_get(averaged(model, theta, eta, spread)[1])


class _Search:
    """The iteration's state. The effects of all terms are stacked in one vector."""

    def __init__(self, model: "Model", theta: np.ndarray) -> None:
        self.model, self.rows, self.width = jax.device_put(model.bare()), jax.device_get(model.rows), model.width
        self.design, self.terms, self.parents = self.rows.design, self.rows.groups, find_parents(self.rows.groups)
        self.factorise = can_factorise(self.terms, self.parents)
        self.matrix = sparse.hstack([term.matrix() for term in self.terms], format="csr")
        self.squares = self.matrix**2
        self.owner = np.repeat(np.arange(len(self.terms)), [term.count for term in self.terms])

        self.theta = theta.copy()
        self.log_sds = -0.5 * np.log(np.bincount(self.owner, self.squares.mean(axis=0)))
        self.means, self.variances = np.zeros(len(self.owner)), 0.01 / self.precisions
        self.responses = np.zeros((len(self.owner), self.width))

    def resume(self, start: Approximation, log_sds: np.ndarray) -> Self:
        self.log_sds = np.asarray(log_sds, float)
        self.means, self.responses = np.concatenate(start.means), np.concatenate(start.responses)
        self.variances = np.minimum(np.concatenate(start.variances), 1 / self.precisions)
        return self

    @property
    def precisions(self) -> np.ndarray:
        return np.exp(-2 * self.log_sds)[self.owner]

    def predictor(self, theta: np.ndarray, means: np.ndarray) -> np.ndarray:
        return self.rows.predictor(theta[: self.width]) + self.matrix @ means

    def evaluate(self, theta: np.ndarray, means: np.ndarray) -> tuple:
        spread = np.sqrt(self.squares @ self.variances)
        value, *rest = jax.tree.map(np.asarray, averaged(self.model, theta, self.predictor(theta, means), spread))
        return value + 0.5 * self.precisions @ means**2, *rest

    def level_hessian(self, weights: np.ndarray) -> sparse.csr_array:
        return (self.matrix.T @ (self.matrix * weights[:, None]) + sparse.diags_array(self.precisions)).tocsr()

    def integrate_levels(self, weights: np.ndarray, prior_precision: np.ndarray, tolerance: float) -> None:
        """Find the responses, and the root of the coefficients' covariance when the effects follow them."""
        coupling = np.vstack([self.design.cross(term, weights).T for term in self.terms])
        self.responses = solve(self.level_hessian(weights), -coupling, self.responses, self.factorise, tolerance)
        # The Schur complement as a sum of squares, which stays positive definite however rough the responses are.
        hessian = prior_precision[: self.width, : self.width] + (self.responses.T * self.precisions) @ self.responses
        for rows in slices(len(weights), _BLOCK):
            moved = (self.design[rows].dense() + self.matrix[rows] @ self.responses) * np.sqrt(weights[rows, None])
            hessian += moved.T @ moved
        self.scale = np.linalg.inv(np.linalg.cholesky(hessian)).T

    def move_means(self, refresh: bool) -> tuple[float, np.ndarray]:
        """Take a Newton step. Return its squared length in standard errors, and the rows' new curvatures."""
        value, derivatives, prior_precision, prior_pull = self.evaluate(self.theta, self.means)
        # A row with far more events than expected would otherwise ask for a step that overflows.
        weights = np.maximum(derivatives.curvature, np.abs(derivatives.slope) / _LONGEST_PULL)
        if refresh:
            self.integrate_levels(weights, prior_precision, 1e-5)
        of_means = self.matrix.T @ derivatives.slope + self.precisions * self.means
        of_theta = self.design.transpose(derivatives.slope) + (prior_precision @ self.theta - prior_pull)[: self.width]
        hessian = self.level_hessian(weights)
        shift = solve(hessian, -of_means[:, None], np.zeros((len(of_means), 1)), self.factorise, 1e-5)[:, 0]
        # The gradient is taken after the shift, so that an error in the responses meets only the shift's own error.
        after_shift = of_theta + self.design.transpose(weights * (self.matrix @ shift))
        step = -self.scale @ (self.scale.T @ (after_shift + (of_means + hessian @ shift) @ self.responses))
        shift += self.responses @ step
        decrement = -(of_theta @ step + of_means @ shift)
        step = np.pad(step, (0, len(self.theta) - self.width))
        for length in 0.4 ** np.arange(12):
            theta, means = self.theta + length * step, self.means + length * shift
            trial, at_trial, *_ = self.evaluate(theta, means)
            if trial <= value:
                self.theta, self.means = theta, means
                return decrement, at_trial.curvature
        return decrement, derivatives.curvature

    def move_variances(self, curvature: np.ndarray) -> None:
        """Move each variance toward 1/(information + 1/σ²)."""
        information = self.squares.T @ curvature
        # A larger variance raises the averaged curvature, which lowers the variance: damp by that feedback.
        feedback = 0.5 * ((self.squares**2).T @ curvature) * self.variances**2
        change = -np.log(self.variances * (information + self.precisions)) / (1 + feedback)
        self.variances = self.variances * np.exp(np.minimum(change, 1.0))

    def trust(self, information: np.ndarray) -> np.ndarray:
        """Return the share of each level's precision that comes from the data."""
        return information / (information + self.precisions)

    def log_sd_errors(self, information: np.ndarray) -> np.ndarray:
        return (2 * np.bincount(self.owner, self.trust(information) ** 2) + 2) ** -0.5

    def move_sds(self, information: np.ndarray, prior: SdPrior) -> float:
        """Balance the forces that raise and lower each σ. Return the largest step, in standard errors."""
        power, decay, knee = map(np.asarray, prior)
        up = np.bincount(self.owner, self.precisions * self.means**2) + power
        down = np.bincount(self.owner, self.trust(information)) + 2 * decay / (1 + knee * np.exp(-2 * self.log_sds))
        step = np.clip(0.5 * np.log(up / down), -1, 0.5)
        self.log_sds = self.log_sds + step
        self.variances = np.minimum(self.variances, 1 / self.precisions)
        return np.abs(step / self.log_sd_errors(information)).max()

    def dispersion_step(self) -> tuple[float, float]:
        return dispersion_step(lambda theta: self.evaluate(theta, self.means)[0], self.theta)

    def run(self, prior: SdPrior | None) -> Approximation:
        """Iterate. Without a `prior`, the standard deviations and the dispersion stay where they are."""
        has_dispersion, decrement = len(self.theta) > self.width, np.inf
        for count in range(_MOST_PASSES):
            decrement, curvature = self.move_means(refresh=count % 4 == 0 or decrement > len(self.means))
            self.move_variances(curvature)
            information = np.concatenate(eliminate(self.terms, self.parents, curvature, np.exp(-2 * self.log_sds))[0])
            moved = 0.0
            if prior is not None and count >= 3:
                moved = self.move_sds(information, prior)
                if has_dispersion:
                    step, error = self.dispersion_step()
                    self.theta[-1] += step
                    moved = max(moved, abs(step) / error)
            if count > 3 and moved < 0.1 and decrement < 0.1 + 1e-4 * len(self.means):
                break

        _, derivatives, prior_precision, _ = self.evaluate(self.theta, self.means)
        self.integrate_levels(derivatives.curvature, prior_precision, 1e-8)
        scale = np.eye(len(self.theta)) * (self.dispersion_step()[1] if has_dispersion else 1)
        scale[: self.width, : self.width] = self.scale
        cuts = np.flatnonzero(np.diff(self.owner)) + 1
        by_term = (tuple(np.split(values, cuts)) for values in (self.means, self.variances, self.responses))
        errors, eta = self.log_sd_errors(information), self.predictor(self.theta, self.means)
        return Approximation(self.theta, scale, None, self.log_sds, errors, *by_term, eta, derivatives)  # type: ignore


def _modes(model: "Model", theta: np.ndarray, scale: np.ndarray) -> Modes:
    """Look for modes of the prior times the normal likelihood that gives the coefficients this centre and `scale`."""
    center, whitening = theta[: len(scale)], np.linalg.inv(scale)
    if model.prior.df is None:
        return Modes(center[None], scale[None], np.ones(1), np.zeros(1, bool))
    prior = model.prior._replace(matrix=np.asarray(model.prior.matrix)[:, : len(scale)])

    def of_prior(point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, losses, precisions = prior_terms(prior, point)
        return losses.sum(), (precisions * values) @ prior.matrix, (prior.matrix.T * precisions) @ prior.matrix

    hessian, (loss, slope, curvature) = whitening.T @ whitening, of_prior(center)

    def expand(point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own, pull = of_prior(point), (hessian - curvature) @ (point - center)
        return own[0] + (point - center) @ (pull / 2 - slope), own[1] + pull - slope, own[2] + hessian - curvature

    return find_modes(expand, prior, center, float(loss), hessian)


def _search(model: "Model", theta: np.ndarray) -> _Search | BlockSearch:
    return (BlockSearch if model.structures else _Search)(model, theta)


def _checked(search: _Search | BlockSearch, prior: SdPrior | None) -> Approximation:
    try:
        with np.errstate(all="ignore"):
            result = search.run(prior)
            own = slice(search.width)
            result = result._replace(modes=_modes(search.model, result.theta, result.scale[own, own]))
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result._replace(blocks=None))):
            return result
    except np.linalg.LinAlgError:
        pass
    raise InputError(NO_CURVATURE)


def _fit(model: "Model", theta: np.ndarray) -> Approximation:
    """Fit from `theta`. Where a sample will do, a first one finds the risky rows, and a second one favours them."""
    size = sample_size(model)
    if size is None:
        return _checked(_search(model, theta), model.sd_prior)
    fit = _checked(_search(replace(model, rows=draw_sample(model, size, theta)), theta), model.sd_prior)
    sample = draw_sample(model, size, fit.theta, fit)
    search = _search(replace(model, rows=sample), fit.theta).resume(fit, fit.hypers)
    return _checked(search, model.sd_prior)._replace(sample=sample)


def approximate(model: "Model") -> Approximation:
    """Fit the approximation. Samplers are exact around any, so if the passes run out, the last one serves.

    If the coefficients seem to have a heavier mode elsewhere, it is fitted there instead.
    """
    guess = first_guess(model)
    fit = _fit(model, guess)
    for _ in range(_MOST_RESTARTS):
        width, heaviest = fit.modes.centers.shape[1], fit.modes.centers[0]
        if np.array_equal(heaviest, fit.theta[:width]):
            break
        fit = _fit(model, np.concatenate([heaviest, guess[width:]]))
    return fit


def refit(
    model: "Model", start: Approximation, theta: np.ndarray, hypers: np.ndarray, sample: Rows | None = None
) -> Approximation:
    """Fit again, on a `sample` or all rows, with the `hypers` held and the dispersion as in `theta`."""
    width, data = model.width, model if sample is None else replace(model, rows=sample)
    search = _search(data, np.concatenate([start.theta[:width], theta[width:]]))
    return _checked(search.resume(start, hypers), None)._replace(sample=sample)
