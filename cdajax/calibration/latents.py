"""The two surrogate rows that are Gaussian given a latent z, and how each is matched to a true row.

A surrogate row has the loss h·S(ψ), with S(ψ) = ψ/2 + C(ψ) for an even function C, and satisfies
exp(−h·C(ψ)) ∝ E exp(−zψ²/2). In the code h is `shape`, ψ is `tilt`, and ψ = tilt₀ + `gain`·(η − η̂).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cdajax.families.base import Derivatives
from cdajax.random.inverse_gaussian import tilt_root, tilted_inverse_gaussian
from cdajax.random.noise import box_muller, open_uniforms
from cdajax.random.polya_gamma import polya_gamma

_POLYA_GAMMA_TILT = -1.5


class Match(NamedTuple):
    """Surrogate rows with the curvature of the true rows at η̂."""

    shape: Array
    tilt: Array
    gain: Array


@dataclass(frozen=True)
class Latent:
    """One kind of surrogate row, as elementwise functions.

    Attributes
    ----------
    match
        ``(derivatives)``: the `Match` for true rows.
    draw
        ``(key, shape, tilt)``: z given ψ.
    mean
        ``(tilt)``: E z for a shape of 1, which is C′(ψ)/ψ.
    excess
        ``(tilt, change)``: S(tilt + change) less its tangent at `tilt`.
    """

    match: Callable[[Derivatives], Match]
    draw: Callable[[Array, Array, Array], Array]
    mean: Callable[[Array], Array]
    excess: Callable[[Array, Array], Array]

    def __reduce__(self) -> tuple:
        """Pickle by name, so that it comes back as the same object and shares compiled programs."""
        names = [name for name, latent in LATENTS.items() if latent == self]
        return (_find_latent, (names[0],)) if names else (Latent, tuple(vars(self).values()))


def _ratios(derivatives: Derivatives) -> tuple[Array, Array, Array]:
    """Return w = f″, w/d signed as f‴, and |f‴|/w. A row whose curvature underflows gets w = 0 and finite ratios."""
    _, curvature, third, distance = derivatives
    is_live = (curvature > jnp.finfo(curvature.dtype).tiny * 1e8) & (distance > 0)
    rate = jnp.where(is_live, curvature / distance, 1)
    skew = jnp.where(is_live, jnp.abs(third) / curvature, 0)
    return jnp.where(is_live, curvature, 0), jnp.where(third < 0, -rate, rate), skew


def _match_inverse_gaussian(derivatives: Derivatives) -> Match:
    curvature, rate, skew = _ratios(derivatives)
    kappa = jnp.minimum(skew / jnp.abs(rate), 1)
    lean = kappa / (3 - kappa)
    root = math.pi / jnp.sqrt(1 - lean**2)
    gain = rate * root / (1 + lean)
    return Match(2 * curvature * root**3 / (math.pi * gain) ** 2, -lean * root, gain)


def _draw_inverse_gaussian(key: Array, shape: Array, tilt: Array) -> Array:
    radial, angular, branch = (part.reshape(tilt.shape) for part in open_uniforms(key, [tilt.size] * 3, tilt.dtype))
    return tilted_inverse_gaussian(box_muller(radial, angular), branch, shape, tilt_root(tilt))


def _excess_inverse_gaussian(tilt: Array, change: Array) -> Array:
    before, after = tilt_root(tilt), tilt_root(tilt + change)
    # Multiplied through by conjugates, so that nothing of first order in `change` is left to cancel.
    rise = (2 * tilt + change) / (before + after)
    return change**2 * (before - tilt * rise) / (2 * before * (before + after))


def _match_polya_gamma(derivatives: Derivatives) -> Match:
    curvature, rate, skew = _ratios(derivatives)
    # A logit row's skew is tanh(|η|/2), so this is max(−1.5, −|η|): plain augmentation where events are not rare.
    tilt = -2 * jnp.arctanh(jnp.minimum(skew, math.tanh(-_POLYA_GAMMA_TILT / 2)))
    share = jax.nn.sigmoid(tilt)
    gain = rate / (1 - share)
    return Match(curvature / (gain**2 * share * (1 - share)), tilt, gain)


def _mean_polya_gamma(tilt: Array) -> Array:
    is_small = jnp.abs(tilt) < 1e-8
    return jnp.where(is_small, 0.25, jnp.tanh(tilt / 2) / jnp.where(is_small, 1, 2 * tilt))


def _excess_polya_gamma(tilt: Array, change: Array) -> Array:
    share = jax.nn.sigmoid(tilt)
    near = jnp.log1p(share * jnp.expm1(jnp.minimum(change, 1)))
    return jnp.where(change < 1, near, jax.nn.softplus(tilt + change) - jax.nn.softplus(tilt)) - share * change


# S(ψ) = (√(π² + ψ²) + ψ)/2. It matches the third derivative too, and costs one normal and one uniform.
INVERSE_GAUSSIAN = Latent(
    _match_inverse_gaussian, _draw_inverse_gaussian, lambda tilt: 0.5 / tilt_root(tilt), _excess_inverse_gaussian
)
# S(ψ) = log(1 + e^ψ). It costs more to draw, and has the more faithful flat tail.
POLYA_GAMMA = Latent(
    _match_polya_gamma,
    lambda key, shape, tilt: polya_gamma(key, shape, tilt, dtype=tilt.dtype),
    _mean_polya_gamma,
    _excess_polya_gamma,
)
LATENTS = {"inverse_gaussian": INVERSE_GAUSSIAN, "polya_gamma": POLYA_GAMMA}


def _find_latent(name: str) -> Latent:
    return LATENTS[name]
