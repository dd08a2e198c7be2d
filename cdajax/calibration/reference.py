"""What a kernel keeps of the posterior that it was tuned on, so as to follow another prior or offset."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cdajax.calibration.compression import select_rows
from cdajax.calibration.expansion import Expansion
from cdajax.models import Approximation, Model, Rows, likelihood
from cdajax.models.approximation.laplace import intercept_direction
from cdajax.models.host_passes import map_on_host
from cdajax.models.priors.coefficients import StandardPrior
from cdajax.runtime.arrays import Leaf
from cdajax.runtime.linear_algebra import cholesky, perturbed_solve, solve_triangular

_LEAST_INFORMATION = 1e-6
# The guide's error in the log density has a variance near coefficients × events × (that of e^offset)/rows.
_GUIDING_ROWS_PER_UNIT, _LEAST_GUIDING_ROWS, _MOST_GUIDING_SHARE = 4, 2048, 1 / 8
_EVEN_SHARE = 0.2  # for the rows that only a new offset makes matter


class GuidingRows(NamedTuple):
    """Some of the user's rows, their weights, and what they leave out of the loss's whitened gradient.

    A row's slope was `slopes`, at the predictor `eta`. A unit of change in it adds `noise` to the gradient's variance.
    """

    places: Leaf
    weights: Leaf
    gradient: Leaf
    eta: Leaf
    slopes: Leaf
    noise: Leaf


class Conditional(NamedTuple):
    """A normal in the reference's whitened coordinates."""

    mean: Array
    precision: Array


class Reference(NamedTuple):
    """The tuned posterior is about θ = center + scale @ u, and its loss uᵀ(`slope` + `information`·u/2).

    A model with groups keeps its `offset`, and the change in θ that adds 1 to its `intercept`, if it has one. A model
    without has `guiding` rows, unless it has few rows.
    """

    center: Leaf
    scale: Leaf
    whitening: Leaf
    slope: Leaf
    information: Leaf
    offset: Leaf = None
    intercept: Leaf = None
    guiding: GuidingRows | None = None

    def under(self, prior: StandardPrior) -> Conditional:
        precision, pull = prior.in_frame(self.center, self.scale).gaussian_at(0 * self.center)
        precision += self.information
        return Conditional(perturbed_solve(precision, pull - self.slope, 0 * pull), precision)

    def squeeze(self, conditional: Conditional) -> Array:
        """Return the matrix that takes a typical change in θ to one that is typical of the `conditional`."""
        root = solve_triangular(cholesky(conditional.precision), self.whitening, lower=True, transpose=True)
        return jnp.where(jnp.isfinite(root).all(), self.scale @ root, jnp.eye(len(root), dtype=root.dtype))

    def guide(self, model: Model) -> tuple[Expansion, Array]:
        """Return a loss on few rows with the model's own offsets, and the variance of its whitened gradient's error.

        That error comes from the changes in the offsets, less what an intercept would take up.
        """
        assert self.guiding is not None
        places, weights, gradient, old_eta, old_slopes, noise = self.guiding
        rows = model.rows.take(jnp.minimum(places, len(model.rows.y) - 1)).weighted(weights)
        eta, extra = likelihood.split(rows, self.center)
        shares = model.family.derivatives(old_eta, rows.y, rows.size, *extra).curvature
        shares /= shares.sum()
        changes = model.family.derivatives(eta - shares @ (eta - old_eta), rows.y, rows.size, *extra).slope - old_slopes
        error = noise @ (changes - shares * changes.sum()) ** 2
        return Expansion(self.center, 0 * gradient[0], rows, self.whitening, gradient, 0 * self.whitening), error


def _guiding_rows(model: Model, fit: Approximation) -> GuidingRows | None:
    rows, width = model.rows, model.width
    index, y, size = model.origin or (np.arange(len(rows.y)), rows.y, rows.size)
    if len(y) < 2 * _LEAST_GUIDING_ROWS:
        return None

    def of_block(some: Rows) -> list[Leaf]:
        curvatures = likelihood.row_terms(model.family, some, fit.theta).derivatives.curvature
        return [curvatures, curvatures * some.design.spreads(fit.scale[:width]) ** 2]

    curvatures, influences = map_on_host(of_block, rows, into=np.empty((2, len(rows.y))))
    wanted = min(_GUIDING_ROWS_PER_UNIT * width * curvatures.sum(), _MOST_GUIDING_SHARE * len(y))
    count = max(int(wanted), _LEAST_GUIDING_ROWS)
    per_size = influences / np.where(rows.size > 0, rows.size, 1) + _EVEN_SHARE * influences.sum() / rows.size.sum()
    scores = per_size[index] * size
    if model.family.dispersion is not None and y.any():  # which the rows with events decide
        scores += y**2 * (scores.sum() / (y**2).sum())
    places, weights = select_rows(scores, count)
    chosen = rows.take(index[places])._replace(y=y[places], size=size[places]).weighted(weights)
    missing = fit.expansion.gradient - likelihood.expand(model.family, chosen, fit.theta).gradient
    noise = (1 - 1 / np.maximum(weights, 1)) * chosen.design.spreads(fit.scale[:width]) ** 2
    slopes = likelihood.row_terms(model.family, chosen, fit.theta).derivatives.slope
    eta = chosen.predictor(fit.theta[:width])
    return GuidingRows(places.astype(np.int32), weights, missing @ fit.scale, eta, slopes, noise)


def build_reference(model: Model, fit: Approximation) -> Reference:
    model, center, scale = jax.device_get(model), np.asarray(fit.theta), np.asarray(fit.scale)
    precision, pull = model.prior.in_frame(center, scale).gaussian_at(0 * center)
    values, vectors = np.linalg.eigh(np.eye(len(center)) - precision)
    information = (vectors * np.maximum(values, _LEAST_INFORMATION)) @ vectors.T
    reference = Reference(center, scale, np.linalg.inv(scale), pull, information)
    if model.groups:
        intercept = intercept_direction(model)
        ones = model.rows.design.predictor(intercept[: model.width])[model.rows.size > 0]
        return reference._replace(offset=model.rows.offset, intercept=intercept * np.allclose(ones, 1, 0, 1e-12))
    return reference._replace(guiding=_guiding_rows(model, fit))
