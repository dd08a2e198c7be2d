"""Calibrated data augmentation for the coefficients: Gibbs sweeps on a matched surrogate are the proposal."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cdajax.calibration.matched import Calibration
from cdajax.kernels.base import Info, Judge, Move, Point
from cdajax.kernels.moves.lines import along_axes
from cdajax.kernels.steps import draw_gaussian, draw_prior_gaussian, pack_gaussian, sweep_gaussian, unpack_gaussian
from cdajax.models import Model
from cdajax.models.priors.coefficients import StandardPrior
from cdajax.random.streams import branch, substreams
from cdajax.runtime.products import is_written_out, times
from cdajax.terms import STATIC

_MOST_OUTER_ENTRIES = 2**21


class Products(NamedTuple):
    """What every sweep needs of a surrogate and a prior, in the whitened coordinates u.

    `packed` is the normal of u where all latents are zero, as from `pack_gaussian`, and includes a normal `prior`. A
    row of `table` is what a unit of one latent adds to that, so that all chains share one matrix product. It is None
    if it would be large.
    """

    prior: StandardPrior
    packed: Array
    table: Array | None

    @classmethod
    @jax.default_matmul_precision("highest")
    def of(cls, calibration: Calibration, prior: StandardPrior) -> "Products":
        prior = prior.in_frame(calibration.center, calibration.scale)
        design, tilt, precision = calibration.design, calibration.tilt, calibration.precision
        pull = (tilt * calibration.shape * calibration.latent.mean(tilt)) @ design - calibration.gradient
        if prior.df is None:
            precision, pull = map(jnp.add, (precision, pull), prior.gaussian(1.0))
        if design.size * len(pull) > _MOST_OUTER_ENTRIES:
            return cls(prior, pack_gaussian(precision, pull), None)
        rows, columns = np.tril_indices(len(pull))
        table = jnp.hstack([-tilt[:, None] * design, design[:, rows] * design[:, columns]])
        return cls(prior, pack_gaussian(precision, pull), table)


def sweep(keys: list[Array], move: "Gibbs", products: Products, whitened: Array) -> Array:
    """Draw the latents given u = `whitened` (d,), then u given them. This is reversible for the surrogate × prior."""
    (latent_key, prior_key, gaussian_key), calibration, (prior, packed, table) = keys, move.calibration, products
    design, tilt = calibration.design, calibration.tilt
    if prior.df is not None:
        packed += pack_gaussian(*draw_prior_gaussian(prior_key, prior, whitened, may_fail=True))
    if len(tilt):  # with no rows, all chains share one factorisation
        latents = calibration.latent.draw(latent_key, calibration.shape, tilt + times(design, whitened))
        if table is None:
            packed += pack_gaussian((design.T * latents) @ design, -(tilt * latents) @ design)
        else:
            packed += latents @ table
    if move.is_whitened and is_written_out(len(whitened)):
        return sweep_gaussian(gaussian_key, packed, whitened, calibration.relaxation)
    return draw_gaussian(gaussian_key, *unpack_gaussian(packed, len(whitened)), whitened, calibration.relaxation)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gibbs(Move):
    """Propose by `num_sweeps` sweeps on the surrogate. `reports_rate` gives the move a statistic of its own.

    With no sweeps there is no move: its rate is zero, and only the `fallbacks` remain. Under another prior, the
    calibration's coordinates are no longer sure to be whitened.
    """

    calibration: Calibration
    num_sweeps: int = field(default=1, metadata=STATIC)
    reports_rate: bool = field(default=False, metadata=STATIC)
    is_whitened: bool = field(default=True, metadata=STATIC)
    products: Products | None = None

    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        if not self.num_sweeps:
            return point, Info(gibbs_acceptance_rate=np.zeros((), point.change.dtype) if self.reports_rate else None)
        calibration, shift = self.calibration, judge.origin - self.calibration.center
        products = self.products or Products.of(calibration, model.prior)
        start = end = times(calibration.whitening, point.change + shift)
        for number in range(self.num_sweeps):
            end = sweep(substreams(branch(key, 1 + number), 3), self, products, end)
        change, rise = times(calibration.scale, end) - shift, calibration.surrogate_rise(start, end)
        point, info = judge.decide(branch(key, 0), model, point, change, rise)
        return point, info._replace(gibbs_acceptance_rate=info.acceptance_rate) if self.reports_rate else info

    def prepared(self, model: Model) -> "Gibbs":
        return replace(self, products=Products.of(self.calibration, model.prior)) if self.num_sweeps else self

    def under_prior(self, model: Model, squeeze: Array) -> "Gibbs":
        return replace(self, is_whitened=False)

    def fallbacks(self) -> list[Move]:
        return [along_axes(self.calibration.center, self.calibration.scale, self.calibration.whitening, is_brief=True)]
