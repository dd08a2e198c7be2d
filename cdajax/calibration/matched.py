"""The matched calibration: a surrogate of a few rows with the slope, curvature and skew of the whole likelihood."""

from dataclasses import dataclass, field
from functools import partial
from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array

from cdajax.calibration.compression import restore_hessian, select_rows
from cdajax.calibration.latents import LATENTS, Latent
from cdajax.errors import InputError
from cdajax.models import Model, Position, Rows, Stamp, check_model, likelihood
from cdajax.models.approximation.laplace import expand_model
from cdajax.models.rows import map_over_rows
from cdajax.options import Option, checked, from_zero, one_of
from cdajax.runtime.compiler import briefly_used
from cdajax.runtime.linear_algebra import cholesky, solve_triangular
from cdajax.runtime.manual_axes import call_locally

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

    def surrogate_loss(self, whitened: Array) -> Array:
        rows = self.shape * self.latent.excess(self.tilt, self.design @ whitened)
        return rows.sum() + whitened @ (self.gradient + self.precision @ whitened / 2)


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
    size = min(max(32 * len(model.names), 128), 2048) if size is None else size
    return call_locally(partial(_calibrate_at, latent=LATENTS[latent], size=size), model, position)


def calibrate_once(model: Model, center: Array, latent: str, size: int) -> Calibration:
    """Do `calibrate` at θ = `center`, outside any `jit`, with the program that expanded the model on its way there."""
    return _calibrate_briefly(model, center, expand_model(model, center), LATENTS[latent], size)


@jax.jit(static_argnums=(2, 3))
@jax.default_matmul_precision("highest")
def _calibrate_at(model: Model, position: Position, latent: Latent, size: int) -> Calibration:
    center = model.flatten(position).theta
    return _calibrate(model, center, model.expand(center), latent, size)


def _match_rows(
    model: Model, center: Array, scale: Array, wanted: Array, latent: Latent, size: int
) -> tuple[Array, Array, Array, Array]:
    """Return the surrogate rows' design, shape and tilt, and the part of the Hessian `wanted` that they leave over."""
    if size == 0:
        return wanted[:0], wanted[0, :0], wanted[0, :0], wanted

    def scores(rows: Rows) -> Array:
        leverage = jnp.linalg.norm(rows.design.predictor(scale), axis=1)
        curvature = likelihood.row_derivatives(model.family, rows, center).curvature
        return curvature * leverage**2 * jnp.exp(jnp.minimum(leverage, _MOST_LEVERAGE))

    index, weights = select_rows(map_over_rows(scores, model.rows), size)
    chosen = model.rows.take(index).weighted(weights)
    derivatives = likelihood.row_derivatives(model.family, chosen, center)
    shape, tilt, gain = latent.match(derivatives)
    design = chosen.design.predictor(scale)
    stretch, leftover = restore_hessian((design.T * derivatives.curvature) @ design, wanted)
    return gain[:, None] * design @ stretch, shape, tilt, leftover


@jax.default_matmul_precision("highest")
def _calibrate(model: Model, center: Array, expansions: tuple, latent: Latent, size: int) -> Calibration:
    width, (of_rows, posterior) = len(model.names), expansions
    whitening = cholesky(posterior.hessian).T
    scale = solve_triangular(whitening, jnp.eye(len(center), dtype=center.dtype))

    # `scale` is upper triangular, so the rows act on the first coordinates and a dispersion is left with a Gaussian.
    wanted = scale[:width, :width].T @ of_rows.hessian[:width, :width] @ scale[:width, :width]
    design, shape, tilt, leftover = _match_rows(model, center, scale[:width, :width], wanted, latent, size)
    design = jnp.pad(design, [(0, 0), (0, len(center) - width)])
    precision = jnp.eye(len(center), dtype=center.dtype).at[:width, :width].set(leftover)
    gradient = (of_rows.gradient + jax.grad(model.shared_loss)(center)) @ scale

    # Given the latents the precision exceeds the posterior's by this share, and an equal relaxation cancels the lag.
    surplus = ((shape * latent.mean(tilt)) @ (design**2).sum(1) + jnp.trace(leftover - wanted)) / len(center)
    relaxation = -jnp.clip(surplus, 0, _MOST_RELAXATION)
    loss = of_rows.value + model.shared_loss(center)
    return Calibration(
        center, scale, whitening, loss, gradient, precision, design, shape, tilt, relaxation, model.stamp, latent
    )


_calibrate_briefly = briefly_used("latent", "size", up_to=3e7)(_calibrate)
