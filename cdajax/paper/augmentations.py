"""The paper's surrogate rows L(η; r, b), and the latents that make them Gaussian in η.

Every method is elementwise in the rows. Informations are per unit of a row's `size`, and on the log scale because
they underflow in the tails.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from cdajax.calibration.latents import POLYA_GAMMA
from cdajax.families import logit, poisson, probit
from cdajax.families.base import Family, capped_exp
from cdajax.paper.truncated_normal import positive_normal

POISSON_LIMIT = 1e9

# The paper's ε, made relative: an absolute one would swamp the rule wherever the rate of events is below it.
_MARGIN = 1e-3


class Trials(NamedTuple):
    """One entry for each Bernoulli trial: the row it belongs to, and +1 for an event or −1 for none."""

    row: Array
    sign: Array


class Gaussian(NamedTuple):
    """Rows given their latents: a change δ in η changes the log likelihood by score·δ − weight·δ²/2."""

    weight: Array
    score: Array


def list_trials(y: Array, size: Array, num_trials: int) -> Trials:
    counts = jnp.round(size).astype(jnp.int32)
    row = jnp.repeat(jnp.arange(len(counts), dtype=jnp.int32), counts, total_repeat_length=num_trials)
    first_miss = jnp.cumsum(counts) - counts + jnp.round(y).astype(jnp.int32)
    return Trials(row, jnp.where(jnp.arange(num_trials) < first_miss[row], 1, -1).astype(size.dtype))


def _log_mean_latent(tilt: Array) -> Array:
    return jnp.log(POLYA_GAMMA.mean(tilt))


def _inverse_softplus(log_value: Array) -> Array:
    """Return the ψ with log(1 + e^ψ) = exp(`log_value`)."""
    value = capped_exp(jnp.maximum(log_value, -40))
    return jnp.where(log_value < -40, log_value, value + jnp.log(-jnp.expm1(-value)))


@dataclass(frozen=True)
class Probit:
    """P(event) = Φ((η + b)/√r), with a normal latent of mean η + b and variance r for each trial."""

    family = probit.FAMILY

    def loss(self, eta: Array, y: Array, size: Array, r: Array, b: Array) -> Array:
        return probit.loss((eta + b) / jnp.sqrt(r), y, size)

    def draw_standard(self, key: Array, mean: Array, trials: Trials) -> Array:
        """Draw each trial's latent over √r, given each row's `mean` of it before truncation."""
        return trials.sign * positive_normal(key, trials.sign * mean[trials.row])

    def draw(self, key: Array, eta: Array, y: Array, size: Array, r: Array, b: Array, trials: Trials) -> Gaussian:
        mean = (eta + b) / jnp.sqrt(r)
        residuals = self.draw_standard(key, mean, trials) - mean[trials.row]
        total = jax.ops.segment_sum(residuals, trials.row, len(eta), indices_are_sorted=True)
        return Gaussian(size / r, total / jnp.sqrt(r))

    def log_information(self, eta: Array) -> Array:
        return -(eta**2) - math.log(2 * math.pi) - log_ndtr(eta) - log_ndtr(-eta)

    def log_augmented_information(self, eta: Array, log_r: Array, b: Array) -> Array:
        return -log_r

    def shift(self, eta: Array, log_r: Array) -> Array:
        return eta * jnp.expm1(log_r / 2)

    def next_log_scale(self, eta: Array, b: Array) -> Array:
        return -self.log_information(eta)

    def log_scale(self, eta: Array) -> Array:
        return -self.log_information(eta)

    def least_scale(self, y: Array, size: Array, is_flat: Array | bool) -> Array:
        return jnp.zeros_like(y)


@dataclass(frozen=True)
class Logistic:
    """L = exp(yψ)/(1 + e^ψ)^h, with ψ = η + b − log λ and h = rλ·size, and one PG(h, ψ) latent for each row.

    λ is `limit`, which is 1 for the logit link.
    """

    limit: float = 1.0
    family = logit.FAMILY

    def _tilt(self, eta: Array, b: Array) -> Array:
        return eta + (b - math.log(self.limit))

    def _log_cumulant(self, eta: Array) -> Array:
        """Return the logarithm of the part of a true row's loss that does not involve y."""
        return jnp.where(eta < -40, eta, jnp.log(jax.nn.softplus(jnp.maximum(eta, -40))))

    def loss(self, eta: Array, y: Array, size: Array, r: Array, b: Array) -> Array:
        return logit.loss(self._tilt(eta, b), y, r * self.limit * size)

    def draw(self, key: Array, eta: Array, y: Array, size: Array, r: Array, b: Array, trials: object) -> Gaussian:
        shape, tilt = r * self.limit * size, self._tilt(eta, b)
        latent = POLYA_GAMMA.draw(key, shape, tilt)
        return Gaussian(latent, y - shape / 2 - latent * tilt)

    def log_information(self, eta: Array) -> Array:
        return -jnp.abs(eta) - 2 * jnp.log1p(jnp.exp(-jnp.abs(eta)))

    def log_augmented_information(self, eta: Array, log_r: Array, b: Array) -> Array:
        return log_r + math.log(self.limit) + _log_mean_latent(self._tilt(eta, b))

    def shift(self, eta: Array, log_r: Array) -> Array:
        log_limit = math.log(self.limit)
        return _inverse_softplus(self._log_cumulant(eta) - log_r - log_limit) - eta + log_limit

    def next_log_scale(self, eta: Array, b: Array) -> Array:
        """Solve the equation for r with b held at its last value, as one step of the paper's adaptation does."""
        return self.log_information(eta) - math.log(self.limit) - _log_mean_latent(self._tilt(eta, b))

    def log_scale(self, eta: Array) -> Array:
        """Solve the equations for r and b together.

        Alternating between them is a map of slope −1 to 0.25, so it can oscillate. Damped, its slope is within ±0.48.
        """

        def improve(_: Array, log_r: Array) -> Array:
            return 0.3 * log_r + 0.7 * self.next_log_scale(eta, self.shift(eta, log_r))

        return jax.lax.fori_loop(0, 32, improve, self.log_information(eta) - math.log(self.limit / 4))

    def least_scale(self, y: Array, size: Array, is_flat: Array | bool) -> Array:
        """Return the floor on r: h > y under a flat prior, and the paper's h > y − 1 under a proper one."""
        least_shape = jnp.maximum(jnp.where(is_flat, y, y - 1), 0) * (1 + _MARGIN)
        return least_shape / (self.limit * jnp.where(size > 0, size, 1))


@dataclass(frozen=True)
class PoissonLimit(Logistic):
    """The logistic surrogate of a Poisson row, which it tends to at r = 1 and b = 0 as λ grows."""

    limit: float = POISSON_LIMIT
    family = poisson.FAMILY

    def _log_cumulant(self, eta: Array) -> Array:
        return eta

    def log_information(self, eta: Array) -> Array:
        return eta


Augmentation = Probit | Logistic

AUGMENTATIONS: tuple[Augmentation, ...] = (Probit(), Logistic(), PoissonLimit())


def find_augmentation(family: Family, limit: float | None = None) -> Augmentation:
    """Return the augmentation of `family`, which must have one. `limit` replaces the λ of a Poisson family."""
    if limit is not None:
        return PoissonLimit(limit)
    return {augmentation.family: augmentation for augmentation in AUGMENTATIONS}[family]
