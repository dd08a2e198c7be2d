"""A normal approximation to a mixed model's posterior, found on the host. It starts chains and shapes proposals.

The effects are taken as independent normals, and each row's loss is averaged over the variance that they give its
predictor. Newton steps on the means alternate with fixed-point steps on the variances and the standard deviations. A
Laplace approximation would do badly here: a level with no events is far from normal about its mode.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.linalg import block_diag
from scipy.special import logsumexp

from cdajax.errors import InputError
from cdajax.families.base import Derivatives
from cdajax.models.group_nesting import eliminate, find_parents
from cdajax.models.group_priors import SdPrior
from cdajax.models.group_solver import can_factorise, solve
from cdajax.models.groups import Term
from cdajax.models.modes import Modes, find_modes, prior_terms
from cdajax.models.newton import NO_CURVATURE
from cdajax.models.regression import Regression
from cdajax.models.rows import Leaf

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_MOST_PASSES = 60
_LONGEST_PULL = 2.0
_BLOCK = 4096
_MOST_RESTARTS = 3


class Approximation(NamedTuple):
    """The approximation. Each tuple has an entry for each term.

    Attributes
    ----------
    theta, scale
        θ ≈ theta + scale @ (standard normal noise), with the effects integrated out.
    log_sds, log_sd_errors
        The terms' log standard deviations, and their rough standard errors.
    means, variances
        Each level's mean, and its variance given all else.
    responses
        The derivative (levels, p) of the means in the coefficients.
    eta, derivatives
        Each row's mean predictor, and the averages of its loss's derivatives.
    modes
        Those of the coefficients, if the likelihood with the effects integrated out were normal.
    """

    theta: np.ndarray
    scale: np.ndarray
    log_sds: np.ndarray
    log_sd_errors: np.ndarray
    means: tuple[np.ndarray, ...]
    variances: tuple[np.ndarray, ...]
    responses: tuple[np.ndarray, ...]
    eta: np.ndarray
    derivatives: Derivatives
    modes: Modes

    def joint_scale(self) -> np.ndarray:
        """Return a root of the covariance of (θ, log σ)."""
        return block_diag(self.scale, np.diag(self.log_sd_errors))


@jax.jit
def _averaged(fixed: Regression, theta: Array, eta: Array, spread: Array) -> tuple[Array, Derivatives, Array, Array]:
    """Return the negative log posterior without the effects' prior, the rows' derivatives, and the prior's Gaussian."""
    _, y, size, _ = fixed.rows

    def add_node(totals: tuple[Array, Derivatives], node: Leaf) -> tuple[tuple[Array, Derivatives], None]:
        row = eta + node[0] * spread, y, size, *theta[len(fixed.names) :]
        values = fixed.family.loss(*row), fixed.family.derivatives(*row)
        return jax.tree.map(lambda total, value: total + node[1] * value, totals, values), None

    zeros = jnp.zeros_like(eta)
    nodes = np.column_stack([_NODES, _WEIGHTS / _WEIGHTS.sum()])
    (losses, derivatives), _ = lax.scan(add_node, (zeros, Derivatives(*[zeros] * 4)), nodes)
    value = losses.sum() + fixed.shared_loss(theta) - fixed.prior.logdensity(theta)
    return value, derivatives, *fixed.prior.gaussian(fixed.prior.mean_precisions(theta))


def derivatives_at(fixed: Regression, theta: np.ndarray, eta: np.ndarray, spread: np.ndarray) -> Derivatives:
    """Return the rows' derivatives, averaged over normal predictors with the means `eta` and the sds `spread`."""
    with jax.enable_x64(True), jax.core.eval_context():
        return jax.tree.map(np.asarray, _averaged(jax.device_put(fixed), theta, eta, spread)[1])


class _Search:
    """The iteration's state. The effects of all terms are stacked in one vector."""

    def __init__(self, fixed: Regression, terms: Sequence[Term]) -> None:
        self.fixed, self.terms, self.parents = jax.device_put(fixed), terms, find_parents(terms)
        self.factorise = can_factorise(terms, self.parents)
        self.design, y, size, offset = jax.tree.map(np.asarray, fixed.rows)
        self.offset = 0.0 if offset is None else offset
        self.width = self.design.shape[1]
        self.matrix = sparse.hstack([term.matrix() for term in terms], format="csr")
        self.squares = self.matrix**2
        self.owner = np.repeat(np.arange(len(terms)), [term.count for term in terms])

        level = fixed.family.predictor((y.sum() + 0.5) / (size.sum() + 1))
        level -= 0.0 if offset is None else logsumexp(offset, b=size / size.sum())
        is_intercept = np.abs(size @ self.design / size.sum() - 1) < 1e-9
        self.theta = np.zeros(fixed.prior.matrix.shape[1])
        self.theta[: self.width] = level * is_intercept / max(is_intercept.sum(), 1)
        self.log_sds = np.array([-0.5 * np.log(np.mean(term.on_host()[1] ** 2)) for term in terms])
        self.means, self.variances = np.zeros(len(self.owner)), 0.01 / self.precisions
        self.responses = np.zeros((len(self.owner), self.width))

    @property
    def precisions(self) -> np.ndarray:
        return np.exp(-2 * self.log_sds)[self.owner]

    def predictor(self, theta: np.ndarray, means: np.ndarray) -> np.ndarray:
        return self.design @ theta[: self.width] + self.offset + self.matrix @ means

    def evaluate(self, theta: np.ndarray, means: np.ndarray) -> tuple:
        spread = np.sqrt(self.squares @ self.variances)
        value, *rest = jax.tree.map(np.asarray, _averaged(self.fixed, theta, self.predictor(theta, means), spread))
        return value + 0.5 * self.precisions @ means**2, *rest

    def level_hessian(self, weights: np.ndarray) -> sparse.csr_array:
        return (self.matrix.T @ (self.matrix * weights[:, None]) + sparse.diags_array(self.precisions)).tocsr()

    def integrate_levels(self, weights: np.ndarray, prior_precision: np.ndarray, tolerance: float) -> None:
        """Find the responses, and the root of the coefficients' covariance when the effects follow them."""
        coupling = (self.matrix * weights[:, None]).T.tocsr() @ self.design
        self.responses = solve(self.level_hessian(weights), -coupling, self.responses, self.factorise, tolerance)
        # The Schur complement as a sum of squares, which stays positive definite however rough the responses are.
        hessian = prior_precision[: self.width, : self.width] + (self.responses.T * self.precisions) @ self.responses
        for start in range(0, len(weights), _BLOCK):
            rows = slice(start, start + _BLOCK)
            moved = (self.design[rows] + self.matrix[rows] @ self.responses) * np.sqrt(weights[rows, None])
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
        of_theta = derivatives.slope @ self.design + (prior_precision @ self.theta - prior_pull)[: self.width]
        hessian = self.level_hessian(weights)
        shift = solve(hessian, -of_means[:, None], np.zeros((len(of_means), 1)), self.factorise, 1e-5)[:, 0]
        # The gradient is taken after the shift, so that an error in the responses meets only the shift's own error.
        after_shift = of_theta + (weights * (self.matrix @ shift)) @ self.design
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
        """Return a Newton step for the log dispersion and its standard error, by finite differences."""
        unit = np.eye(len(self.theta))[-1]
        low, middle, high = (self.evaluate(self.theta + h * unit, self.means)[0] for h in (-0.1, 0.0, 0.1))
        curvature = max((low - 2 * middle + high) / 0.01, 1.0)
        return float(np.clip((low - high) / 0.2 / curvature, -1, 1)), curvature**-0.5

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
        modes = _modes(self.fixed, self.theta, self.scale)
        return Approximation(self.theta, scale, self.log_sds, errors, *by_term, eta, derivatives, modes)  # type: ignore


def _modes(fixed: Regression, theta: np.ndarray, scale: np.ndarray) -> Modes:
    """Look for modes of the prior times the normal likelihood that gives the coefficients this centre and `scale`."""
    center, whitening = theta[: len(scale)], np.linalg.inv(scale)
    if fixed.prior.df is None:
        return Modes(center[None], scale[None], np.ones(1), np.zeros(1, bool))
    prior = fixed.prior._replace(matrix=np.asarray(fixed.prior.matrix)[:, : len(scale)])

    def of_prior(point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, losses, precisions = prior_terms(prior, point)
        return losses.sum(), (precisions * values) @ prior.matrix, (prior.matrix.T * precisions) @ prior.matrix

    hessian, (loss, slope, curvature) = whitening.T @ whitening, of_prior(center)

    def expand(point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own, pull = of_prior(point), (hessian - curvature) @ (point - center)
        return own[0] + (point - center) @ (pull / 2 - slope), own[1] + pull - slope, own[2] + hessian - curvature

    return find_modes(expand, prior, center, float(loss), hessian)


def _checked(search: _Search, prior: SdPrior | None) -> Approximation:
    try:
        with np.errstate(all="ignore"):
            result = search.run(prior)
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
            return result
    except np.linalg.LinAlgError:
        pass
    raise InputError(NO_CURVATURE)


def approximate(fixed: Regression, terms: Sequence[Term], prior: SdPrior) -> Approximation:
    """Fit the approximation. Samplers are exact around any, so if the passes run out, the last one serves.

    If the coefficients seem to have a heavier mode elsewhere, it is fitted there instead.
    """
    with jax.enable_x64(True), jax.core.eval_context():
        fit = _checked(_Search(fixed, terms), prior)
        for _ in range(_MOST_RESTARTS):
            width, heaviest = fit.modes.centers.shape[1], fit.modes.centers[0]
            if np.array_equal(heaviest, fit.theta[:width]):
                break
            search = _Search(fixed, terms)
            search.theta[:width] = heaviest
            fit = _checked(search, prior)
        return fit


def refit(
    fixed: Regression, terms: Sequence[Term], start: Approximation, theta: np.ndarray, log_sds: np.ndarray
) -> Approximation:
    """Fit the approximation again, with the standard deviations held at `log_sds` and the dispersion as in `theta`."""
    with jax.enable_x64(True), jax.core.eval_context():
        search = _Search(fixed, terms)
        search.theta = np.concatenate([start.theta[: search.width], theta[search.width :]])
        search.log_sds = np.asarray(log_sds, float)
        search.means, search.responses = np.concatenate(start.means), np.concatenate(start.responses)
        search.variances = np.minimum(np.concatenate(start.variances), 1 / search.precisions)
        return _checked(search, None)
