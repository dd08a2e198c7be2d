"""The matched calibration: a surrogate of a few rows with the slope, curvature and skew of the whole likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated

import jax
import numpy as np
from jax import Array

from cdajax.calibration.compression import restore_hessian, select_rows
from cdajax.calibration.latents import LATENTS, Latent, Match
from cdajax.errors import InputError
from cdajax.families.base import Derivatives, Family
from cdajax.models import Model, Position, Rows, Stamp, check_model, likelihood
from cdajax.models.host_passes import map_on_host
from cdajax.models.likelihood import Quadratic
from cdajax.models.rows import map_over_rows
from cdajax.options import Option, checked, from_zero, one_of
from cdajax.runtime.arrays import Leaf, namespace
from cdajax.runtime.elementwise import apply, elementwise
from cdajax.runtime.linear_algebra import cholesky, solve_triangular
from cdajax.runtime.manual_axes import call_locally
from cdajax.runtime.products import add_all, times

_MOST_LEVERAGE = 5.0
_MOST_RELAXATION = 0.5

DEFAULT_LATENT = "inverse_gaussian"
LatentName = Annotated[str, Option(one_of(*LATENTS))]
Size = Annotated[int | None, Option(from_zero)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Calibration:
    """A surrogate likelihood in the coordinates u = whitening @ (θ − center), where θ = center + scale @ u.

    Its loss is gᵀu + uᵀGu/2 + Σⱼ hⱼ·excess(ψⱼ, (Uu)ⱼ), where `gradient` is g (d,), `precision` is G (d, d), `design` is
    U (m, d), `shape` is h (m,) and `tilt` is ψ (m,); see `cdajax.calibration.latents`. `loss` is the true loss at
    `center`, `relaxation` is for `cdajax.kernels.steps.draw_gaussian`, and `stamp` is that of the model.
    """

    center: Array
    scale: Array
    whitening: Array
    loss: Array
    gradient: Array
    precision: Array
    design: Array
    shape: Array
    tilt: Array
    relaxation: Array
    stamp: Stamp
    latent: Latent = field(metadata={"static": True})

    def _terms(self, whitened: Array) -> tuple[Array, Array]:
        rows = self.shape * apply(self.latent.excess, self.tilt, times(self.design, whitened.T).T)
        return rows, whitened * (self.gradient + times(self.precision, whitened.T).T / 2)

    def surrogate_loss(self, whitened: Array) -> Array:
        """Return the loss at u, or on the host at each row of a matrix of them."""
        rows, quadratic = self._terms(whitened)
        return rows.sum(-1) + quadratic.sum(-1)

    def surrogate_rise(self, old: Array, new: Array) -> Array:
        return add_all(*(after - before for before, after in zip(self._terms(old), self._terms(new), strict=True)))


@checked
def calibrate(
    model: Model, position: Position, *, latent: LatentName = DEFAULT_LATENT, size: Size = None
) -> Calibration:
    """Build the surrogate likelihood that `cda` proposes from, matched to the model at `position`.

    This is a pure function, and works under `jit` and `vmap`. It reads the rows twice. The chain is exact whichever
    position is used, as long as it stays fixed; it is fastest at the mode.

    Parameters
    ----------
    latent
        ``"inverse_gaussian"`` or ``"polya_gamma"``.
    size
        The most rows the surrogate may have. The default is 32 for each coefficient, from 128 to 2,048.
        With 0, the surrogate is the quadratic expansion alone.

    Examples
    --------
    >>> import cdajax
    >>> model = cdajax.from_arrays([[1, 0], [1, 1]], [2, 5], family="binomial", trials=[1e5, 1e5])
    >>> calibration = cdajax.calibrate(model, model.initial_position())
    >>> algorithm = cdajax.cda(model, calibration)
    """
    check_model(model)
    if model.groups:
        raise InputError("`calibrate` takes a model without groups. For a mixed model, use `calibration_adaptation`.")
    size = min(max(32 * model.width, 128), 2048) if size is None else size
    return call_locally(partial(_calibrate_at, latent=LATENTS[latent], size=size), model, position)


@np.errstate(all="ignore")
def calibrate_once(
    model: Model, center: Leaf, whole: Quadratic, leverages: np.ndarray, latent: str, size: int
) -> Calibration:
    """Do `calibrate` on the host at θ = `center`, where the rows' expansion and their `leverages` are known."""

    def scores(_: Leaf) -> np.ndarray:
        return map_on_host(partial(_scores, model.family, center), model.rows, leverages, into=np.empty(len(leverages)))

    return _calibrate(model, center, whole, scores, LATENTS[latent], size)


@jax.jit(static_argnums=(2, 3))
@jax.default_matmul_precision("highest")
def _calibrate_at(model: Model, position: Position, latent: Latent, size: int) -> Calibration:
    center = model.flatten(position).theta

    def scores(scale: Array) -> Array:
        return map_over_rows(lambda rows: _scores(model.family, center, rows, rows.design.spreads(scale)), model.rows)

    return _calibrate(model, center, likelihood.expand(model.family, model.rows, center), scores, latent, size)


def _scores(family: Family, center: Leaf, rows: Rows, leverages: Leaf) -> Leaf:
    xp, curvature = namespace(leverages), likelihood.row_terms(family, rows, center).derivatives.curvature
    return curvature * leverages**2 * xp.exp(xp.minimum(leverages, _MOST_LEVERAGE))


@elementwise
def _match(latent: Latent, *derivatives: Array) -> tuple[Match, Array]:
    """Return the surrogate rows, and the means of their latents."""
    match = latent.match(Derivatives(*derivatives))
    return match, match.shape * latent.mean(match.tilt)


def _match_rows(
    model: Model, center: Leaf, scale: Leaf, wanted: Leaf, scores: Callable[[Leaf], Leaf], latent: Latent, size: int
) -> tuple[Leaf, ...]:
    """Return the surrogate rows' design, shape, tilt and mean latent, and what they leave of the Hessian `wanted`."""
    if size == 0:
        return wanted[:0], *[wanted[0, :0]] * 3, wanted
    index, weights = select_rows(scores(scale), size)
    chosen = model.rows.take(index).weighted(weights)
    derivatives = likelihood.row_terms(model.family, chosen, center).derivatives
    (shape, tilt, gain), means = _match(latent, *derivatives)
    design = chosen.design.predictor(scale)
    stretch, leftover = restore_hessian((design.T * derivatives.curvature) @ design, wanted)
    return gain[:, None] * design @ stretch, shape, tilt, means, leftover


def _calibrate(
    model: Model, center: Leaf, whole: Quadratic, scores: Callable[[Leaf], Leaf], latent: Latent, size: int
) -> Calibration:
    xp, width, identity = namespace(center), model.width, np.eye(len(center), dtype=center.dtype)
    whitening = cholesky(model.with_prior(center, whole).hessian).T
    scale = solve_triangular(whitening, identity)

    # `scale` is upper triangular, so the rows act on the first coordinates and a dispersion is left with a Gaussian.
    own, padding = scale[:width, :width], (0, len(center) - width)
    wanted = own.T @ whole.hessian[:width, :width] @ own
    design, shape, tilt, means, leftover = _match_rows(model, center, own, wanted, scores, latent, size)
    design, precision = (
        xp.pad(design, [(0, 0), padding]),
        xp.pad(leftover, padding) + identity[width:].T @ identity[width:],
    )
    gradient = whole.gradient @ scale
    if model.family.dispersion is not None:
        gradient += model.shared_derivatives(center)[0] * scale[-1]

    # Given the latents the precision exceeds the posterior's by this share, and an equal relaxation cancels the lag.
    surplus = (means @ (design**2).sum(1) + xp.trace(leftover - wanted)) / len(center)
    relaxation = -xp.clip(surplus, 0, _MOST_RELAXATION)
    loss = whole.value + model.shared_loss(center)
    return Calibration(
        center, scale, whitening, loss, gradient, precision, design, shape, tilt, relaxation, model.stamp, latent
    )
