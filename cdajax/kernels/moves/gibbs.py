"""Calibrated data augmentation for the coefficients: Gibbs sweeps on a matched surrogate are the proposal."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array

from cdajax.calibration.matched import Calibration
from cdajax.kernels.base import Info, Judge, Move, Point
from cdajax.kernels.moves.lines import Lines
from cdajax.kernels.steps import draw_gaussian, draw_prior_gaussian
from cdajax.models import Model
from cdajax.models.priors.coefficients import StandardPrior
from cdajax.random.streams import branch, substreams
from cdajax.terms import STATIC

_MOST_OUTER_ENTRIES = 2**21


def _weighted_gram(design: Array, weights: Array) -> Array:
    """Return UᵀZU. From the rows' outer products, which are loop invariant, all chains share one matrix product."""
    count, width = design.shape
    if count * width**2 > _MOST_OUTER_ENTRIES:
        return (design.T * weights) @ design
    rows, columns = np.tril_indices(width)
    places = np.empty((width, width), np.int32)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return (weights @ (design[:, rows] * design[:, columns]))[places]


def sweep(keys: list[Array], calibration: Calibration, prior: StandardPrior, whitened: Array) -> Array:
    """Draw the latents given u = `whitened` (d,), then u given them. This is reversible for the surrogate × `prior`."""
    latent_key, prior_key, gaussian_key = keys
    design, shape, tilt = calibration.design, calibration.shape, calibration.tilt
    prior_precision, prior_pull = draw_prior_gaussian(prior_key, prior, whitened)
    precision, pull = calibration.precision + prior_precision, prior_pull - calibration.gradient
    if len(shape):  # with no rows, all chains share one factorisation
        latents = calibration.latent.draw(latent_key, shape, tilt + design @ whitened)
        precision += _weighted_gram(design, latents)
        pull += (tilt * (shape * calibration.latent.mean(tilt) - latents)) @ design
    return draw_gaussian(gaussian_key, precision, pull, whitened, calibration.relaxation)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gibbs(Move):
    """Propose by `num_sweeps` sweeps on the surrogate. `reports_rate` gives the move a statistic of its own.

    With no sweeps there is no move: its rate is zero, and only the `fallbacks` remain.
    """

    calibration: Calibration
    num_sweeps: int = field(default=1, metadata=STATIC)
    reports_rate: bool = field(default=False, metadata=STATIC)

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        if not self.num_sweeps:
            return point, Info(gibbs_acceptance_rate=np.zeros((), point.change.dtype) if self.reports_rate else None)
        calibration, shift = self.calibration, judge.origin - self.calibration.center
        prior = model.prior.in_frame(calibration.center, calibration.scale)
        start = end = calibration.whitening @ (point.change + shift)
        for number in range(self.num_sweeps):
            end = sweep(substreams(branch(key, 1 + number), 3), calibration, prior, end)
        surrogate_rise = calibration.surrogate_loss(end) - calibration.surrogate_loss(start)
        point, info = judge.decide(branch(key, 0), model, point, calibration.scale @ end - shift, surrogate_rise)
        return point, info._replace(gibbs_acceptance_rate=info.acceptance_rate) if self.reports_rate else info

    def fallbacks(self) -> list[Move]:
        """A line along each axis. Another posterior may be much narrower than this one, so strides can be short."""
        center, scale, whitening = self.calibration.center, self.calibration.scale, self.calibration.whitening
        return [Lines(center, scale.T, whitening, num_lines=len(center), shortest=1e-3)]
