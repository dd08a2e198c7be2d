"""A model's unknowns, and a normal approximation to their posterior."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from cdajax.models.approximation.modes import MOST_MODES, TELLING_WEIGHT, Modes
from cdajax.runtime.arrays import Leaf, namespace


class Unknowns(NamedTuple):
    """A position as kernels see it: θ as in `cdajax.models.likelihood`, each log σ, and each group's effects.

    `shapes` is a vector of the structures' other hyperparameters, or None if there are none.
    """

    theta: Leaf
    log_sds: Leaf = ()
    effects: tuple[Leaf, ...] = ()
    shapes: Leaf = None

    @property
    def hypers(self) -> Leaf:
        if self.shapes is None:
            return self.log_sds
        return namespace(self.shapes).concatenate([self.log_sds, self.shapes], axis=-1)

    def with_hypers(self, hypers: Leaf, num_scales: int) -> "Unknowns":
        shapes = hypers[..., num_scales:] if hypers.shape[-1] > num_scales else None
        return self._replace(log_sds=hypers[..., :num_scales], shapes=shapes)


class Approximation(NamedTuple):
    """The approximation. Each tuple has an entry for each group term.

    Attributes
    ----------
    theta, scale
        θ ≈ theta + scale @ (standard normal noise), with the effects integrated out.
    modes
        Those of the coefficients. With groups, they hold if the likelihood with the effects integrated out is normal.
    log_sds, log_sd_errors
        The groups' log standard deviations, and their rough standard errors.
    means, variances
        Each level's mean, and its variance given all else.
    responses
        The derivative (levels, p) of the means in the coefficients.
    eta, derivatives
        Only with groups: each row's mean predictor, and the averages of its loss's `Derivatives`.
    sample
        The weighted rows that it was fitted on, which `eta` and `derivatives` then describe. None stands for all.
    expansion
        Only without groups: the quadratic expansion of the rows' loss at `theta`.
    shapes, shape_errors, blocks
        Only with structures: their shapes with rough standard errors, and the `Elimination` that stands in for the
        `responses`. The `variances` are then marginal.
    """

    theta: Leaf
    scale: Leaf
    modes: Modes
    log_sds: np.ndarray = np.zeros(0)
    log_sd_errors: np.ndarray = np.zeros(0)
    means: tuple[np.ndarray, ...] = ()
    variances: tuple[np.ndarray, ...] = ()
    responses: tuple[np.ndarray, ...] = ()
    eta: Leaf = None
    derivatives: Any = None
    sample: Any = None
    expansion: Any = None
    shapes: np.ndarray = np.zeros(0)
    shape_errors: np.ndarray = np.zeros(0)
    blocks: Any = None

    @property
    def hypers(self) -> np.ndarray:
        return np.append(self.log_sds, self.shapes)

    @property
    def hyper_errors(self) -> np.ndarray:
        return np.append(self.log_sd_errors, self.shape_errors)

    def joint_scale(self) -> np.ndarray:
        """Return a root of the covariance of (θ, log σ)."""
        return block_diag(self.scale, np.diag(self.log_sd_errors))

    def scatter(self, rng: np.random.Generator, chains: int, width: float, most_modes: int = MOST_MODES) -> Unknowns:
        """Draw effects for each chain, about a θ and log σ that are `width` standard errors off their centre.

        The chains take turns at the first `most_modes` modes that matter.
        """
        # Uniform noise has the right variance, and no tail to land on the steep side of a level's likelihood.
        ends = np.cumsum([len(part) for part in (self.theta, self.log_sds, *self.means)])
        of_theta, of_sds, *of_effects = np.split(rng.uniform(-(3**0.5), 3**0.5, (chains, ends[-1])), ends[:-1], axis=1)
        thetas = self.theta + width * of_theta @ self.scale.T
        centers, scales, weights, *_ = self.modes
        telling, own = np.flatnonzero(weights >= min(TELLING_WEIGHT, weights[0]))[:most_modes], slice(centers.shape[1])
        for turn, mode in enumerate(telling):
            chosen = slice(turn, None, len(telling))
            thetas[chosen, own] = centers[mode] + width * of_theta[chosen, own] @ scales[mode].T

        if self.blocks is not None:
            hypers = self.hypers + width * self.hyper_errors * rng.uniform(-1, 1, (chains, len(self.hypers)))
            return self._around(thetas, hypers, np.hstack([width * of_theta[:, own], *of_effects]), len(telling) > 1)
        log_sds, effects = self.log_sds + width * self.log_sd_errors * of_sds, []
        for k, noise in enumerate(of_effects):
            follows = self.means[k] + (thetas - self.theta)[:, own] @ self.responses[k].T
            prior_share = self.variances[k] * np.exp(-2 * self.log_sds[k])
            stretch = np.exp((log_sds[:, k, None] - self.log_sds[k]) * prior_share)
            effects.append((follows + np.sqrt(self.variances[k]) * noise) * stretch)
        return Unknowns(thetas, log_sds, tuple(effects))

    def _around(self, thetas: np.ndarray, hypers: np.ndarray, scores: np.ndarray, keeps_thetas: bool) -> Unknowns:
        """Effects that a structure ties together must be drawn together, and the coefficients with them."""
        values = np.vstack([self.blocks.place(one[None], own)[0] for one, own in zip(scores, hypers, strict=True)])
        width = self.modes.centers.shape[1]
        coefficients, *effects = np.split(values, np.cumsum([width, *map(len, self.means)])[:-1], axis=1)
        thetas = thetas if keeps_thetas else np.hstack([coefficients, thetas[:, width:]])
        return Unknowns(thetas, (), tuple(effects)).with_hypers(hypers, len(self.log_sds))
