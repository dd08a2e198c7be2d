"""The regularised horseshoe (Piironen and Vehtari, 2017), as a prior on the effects of a `Shrunk` term."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from cdajax.models.structures.base import Draws, Independent, Shapes, log_cosh
from cdajax.runtime.arrays import Leaf, namespace

_LOG_LOCALS = np.linspace(-4, 12, 17)
_GLOBAL_STEPS = np.array([-0.6, -0.2, 0, 0.2, 0.6])
_ERRORS, _LOCAL_ERROR = (0.4, 0.3), 1.3  # typical posterior sds of the hypers


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shrinkage(Independent):
    """Effect j has the precision 1/(τλⱼ)² + 1/c². The hypers are log τ, log c and each log λⱼ.

    Each λⱼ is half-Cauchy, and c² is such that the slab is a Student-t with `slab_df` and `slab_scale`. τ is the term's
    scale, whose prior has the median `first_scale`.
    """

    slab_scale: Leaf
    slab_df: Leaf
    first_scale: Leaf

    @property
    def shapes(self) -> Shapes:
        return {"log_slab_scale": (), "log_local_scale": (self.count,)}

    def log_sds(self, hypers: Leaf) -> Leaf:
        return -namespace(hypers).logaddexp(-2 * (hypers[0] + hypers[2:]), -2 * hypers[1]) / 2

    def log_shape_prior(self, hypers: Leaf) -> Leaf:
        xp = namespace(self, hypers)
        of_slab = -self.slab_df * (hypers[1] + self.slab_scale**2 * xp.exp(-2 * hypers[1]) / 2)
        return xp.append(of_slab, -log_cosh(hypers[2:]))

    def draw_shapes(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        slab = self.slab_scale / np.sqrt(rng.chisquare(self.slab_df) / self.slab_df)
        return {"log_slab_scale": np.log(slab), "log_local_scale": np.log(np.abs(rng.standard_cauchy(self.count)))}

    def first_hypers(self, mean_squares: np.ndarray) -> np.ndarray:
        return np.concatenate([np.log([self.first_scale, self.slab_scale]), np.zeros(self.count)])

    def improved_hypers(self, hypers: np.ndarray, evidence: Callable, log_prior: Callable) -> tuple:
        """Sum each λ out on a grid to move τ. Then move each λ halfway to its posterior mean."""

        def with_all(log_global: float, log_local: float) -> np.ndarray:
            return np.concatenate([[log_global, hypers[1]], np.full(self.count, log_local)])

        products = hypers[0] + _LOG_LOCALS
        table = np.stack([evidence(with_all(hypers[0], each)) for each in _LOG_LOCALS], axis=1)
        tried = hypers[0] + _GLOBAL_STEPS
        priors = -log_cosh(products - tried[:, None])
        totals = [logsumexp(table + own - logsumexp(own), axis=1).sum() for own in priors]
        best = np.argmax([total + log_prior(with_all(each, 0)) for total, each in zip(totals, tried, strict=True)])
        wanted = softmax(table + priors[best], axis=1) @ products
        log_locals = (hypers[0] + hypers[2:] + wanted) / 2 - tried[best]
        return np.concatenate([[tried[best], hypers[1]], log_locals]), np.append(
            _ERRORS, np.full(self.count, _LOCAL_ERROR)
        )

    @property
    def reported(self) -> Shapes:
        return {"global_scale": (), "slab_scale": ()}

    def report(self, position: Mapping[str, Leaf], hypers: Leaf) -> dict[str, Leaf]:
        return dict(zip(self.reported, namespace(hypers).exp(hypers[:2]), strict=True))

    def recover(self, draws: Draws) -> dict[str, np.ndarray]:
        """The local scales are not stored. Each is taken to be what suits its effect's mean square, in every draw."""
        log_global, effects = np.log(draws["global_scale"]), draws[f"u_{self.terms[0]}"]
        log_local = np.log(np.mean(effects**2, axis=0) + 1e-300) / 2 - log_global.mean()
        found = {f"log_sd_{self.terms[0]}": log_global, "log_slab_scale": np.log(draws["slab_scale"])}
        return found | {"log_local_scale": np.broadcast_to(log_local, effects.shape)}

    def prior_texts(self) -> dict[str, str]:
        slab = f"square root of inverse-gamma({self.slab_df / 2:g}, {self.slab_df * self.slab_scale**2 / 2:g})"
        return {"global_scale": f"half-Cauchy(0, {self.first_scale:.3g})", "slab_scale": slab}
