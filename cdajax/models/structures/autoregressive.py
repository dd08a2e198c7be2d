"""A stationary autoregression of order one, on evenly spaced times."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np
from jax import lax

from cdajax.models.structures.base import Draws, Shapes, Structure, log_cosh
from cdajax.runtime.arrays import Leaf, gather, namespace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Autoregressive(Structure):
    """Each effect has the sd σ, and two that are k steps apart have the correlation ρᵏ. The shape is atanh ρ."""

    form = "chain"

    @property
    def shapes(self) -> Shapes:
        return {f"atanh_rho_{self.terms[0]}": ()}

    def _innovations(self, hypers: Leaf) -> Leaf:
        """Return the log sd of each effect, given the one before."""
        return hypers[0] - (np.arange(self.count) > 0) * log_cosh(hypers[1])

    def bands(self, hypers: Leaf) -> tuple[Leaf, Leaf]:
        """Return the precision's diagonal, and its entries between each effect and the next. The last of those is 0."""
        xp, times = namespace(hypers), np.arange(self.count)
        precision, is_end = xp.exp(-2 * hypers[0]), (times == 0) | (times == self.count - 1)
        diagonal = xp.where(is_end, xp.cosh(hypers[1]) ** 2, xp.cosh(2 * hypers[1]))
        return precision * diagonal, xp.where(times < self.count - 1, -precision * xp.sinh(2 * hypers[1]) / 2, 0)

    def root(self, hypers: Leaf, levels: int) -> Leaf:
        """Return the Cholesky factor of the covariance of all `levels`."""
        xp, lags = namespace(hypers), np.subtract.outer(*[np.arange(levels, dtype=np.int32)] * 2)
        powers = xp.cumprod(xp.where(np.arange(levels) > 0, xp.tanh(hypers[1]), 1))
        return xp.where(lags >= 0, gather(powers, abs(lags)), 0) * xp.exp(self._innovations(hypers))

    def color(self, noise: Leaf, hypers: Leaf) -> Leaf:
        xp = namespace(noise, hypers)
        rho, steps = xp.tanh(hypers[1]), noise * xp.exp(self._innovations(hypers))
        if xp is np:
            from scipy.signal import lfilter  # slow to import, and seldom needed

            return lfilter([1.0], [1.0, -rho], steps)
        return lax.scan(lambda last, step: (rho * last + step,) * 2, 0 * steps[0], steps)[1]

    def whiten(self, effects: Leaf, hypers: Leaf) -> Leaf:
        xp = namespace(effects, hypers)
        return (effects - xp.tanh(hypers[1]) * xp.pad(effects[:-1], (1, 0))) * xp.exp(-self._innovations(hypers))

    def log_normaliser(self, hypers: Leaf) -> Leaf:
        return -self._innovations(hypers)

    def times_precision(self, effects: np.ndarray, hypers: np.ndarray) -> np.ndarray:
        diagonal, beside = self.bands(hypers)
        return diagonal * effects + beside * np.roll(effects, -1) + np.roll(beside * effects, 1)

    def log_shape_prior(self, hypers: Leaf) -> Leaf:
        return -2 * log_cosh(hypers[1:])

    def draw_shapes(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return dict.fromkeys(self.shapes, np.asarray(rng.logistic() / 2))

    @property
    def reported(self) -> Shapes:
        return {f"rho_{self.terms[0]}": ()}

    def report(self, position: Mapping[str, Leaf], hypers: Leaf) -> dict[str, Leaf]:
        return dict.fromkeys(self.reported, namespace(hypers).tanh(hypers[1]))

    def recover(self, draws: Draws) -> dict[str, np.ndarray]:
        return dict.fromkeys(self.shapes, np.arctanh(draws[f"rho_{self.terms[0]}"] * (1 - 1e-12)))

    def prior_texts(self) -> dict[str, str]:
        return dict.fromkeys(self.reported, "uniform(-1, 1)")
