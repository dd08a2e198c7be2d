"""A regression with fixed effects and independent normal effects for the levels of grouping factors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cdajax.families.base import Family
from cdajax.forking import check_not_forked
from cdajax.models.group_priors import SdPrior
from cdajax.models.groups import Term
from cdajax.models.mixed_approximation import Approximation, approximate
from cdajax.models.modes import Modes
from cdajax.models.regression import Description, Position, Regression
from cdajax.models.rows import Leaf
from cdajax.models.stamps import checksum, register_stamped

_FUSED_COLUMNS = 3


class Unknowns(NamedTuple):
    """A position as kernels see it: θ as in `cdajax.models.likelihood`, each term's log σ, and each term's effects."""

    theta: Array
    log_sds: Array
    effects: tuple[Array, ...]


def times(matrix: Array, vector: Array) -> Array:
    """Return ``matrix @ vector``. A few columns are added one by one, which fuses with whatever uses the result."""
    if 0 < matrix.shape[1] <= _FUSED_COLUMNS:
        return sum((matrix[:, j] * vector[j] for j in range(1, matrix.shape[1])), matrix[:, 0] * vector[0])
    return jnp.matmul(matrix, vector, precision="highest")


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _losses(family: Family, eta: Array, y: Array, size: Array, extra: Array) -> Array:
    return family.loss(eta, y, size, *extra)


@_losses.defjvp
def _losses_jvp(family: Family, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Use the family's own slope, which is cheaper than the automatic one. The data have no derivative."""
    eta, y, size, extra = primals
    change = family.derivatives(eta, y, size, *extra).slope * tangents[0]
    if family.dispersion is None:
        return family.loss(eta, y, size), change
    losses, in_extra = jax.jvp(lambda extra: family.loss(eta, y, size, *extra), (extra,), (tangents[3],))
    return losses, change + in_extra


@dataclass(frozen=True, repr=False, eq=False)
class Mixed:
    """A generalised linear mixed model with its data and priors. Build one with `from_arrays` or `from_formula`.

    A *position* is that of a `Regression`, with a scalar ``"log_sd_g"`` and a vector ``"u_g"`` for each term g.
    `fixed` is the model without its `terms`, which come in order of their number of levels. `levels` holds their
    labels.
    """

    fixed: Regression
    terms: tuple[Term, ...]
    sd_prior: SdPrior
    description: Description | None = None
    levels: Mapping[str, list] | None = None

    def __repr__(self) -> str:
        groups = ", ".join(f"{term.name} ({term.count:,} levels)" for term in self.terms)
        return (
            f"Mixed({self.family.name}, {self.family.link} link, coefficients: {', '.join(self.names)}; "
            f"groups: {groups})"
        )

    @property
    def family(self) -> Family:
        return self.fixed.family

    @property
    def names(self) -> tuple[str, ...]:
        return self.fixed.names

    @property
    def variable_names(self) -> tuple[str, ...]:
        return (*self.fixed.variable_names, *(f"{kind}_{term.name}" for kind in ("sd", "u") for term in self.terms))

    def logdensity_fn(self, position: Position) -> Array:
        """Return the log posterior density of `position`, up to a constant."""
        check_not_forked()
        unknowns = self.flatten(position)
        return self.log_prior(unknowns) - self.losses(self.predictor(unknowns), unknowns.theta).sum()

    def initial_position(self) -> Position:
        """Return a typical point of the posterior, found on the host, once. The joint mode is far from typical."""
        check_not_forked()
        unknowns = self.scattered(self.approximation, np.random.default_rng(0), 0.0)
        return self.unflatten(jax.tree.map(jnp.asarray, unknowns))

    def scattered(self, fit: Approximation, rng: np.random.Generator, width: float) -> Unknowns:
        """Draw effects from `fit`, about hyperparameters that are `width` standard errors off its centre."""
        # Uniform noise has the right variance, and no tail to land on the steep side of a level's likelihood.
        noise = lambda like: rng.uniform(-(3**0.5), 3**0.5, np.shape(like))  # noqa: E731
        step = width * fit.scale @ noise(fit.theta)
        log_sds = fit.log_sds + width * fit.log_sd_errors * noise(fit.log_sds)
        effects = []
        for k, stretch in enumerate(np.exp(log_sds - fit.log_sds)):
            follows = fit.means[k] + fit.responses[k] @ step[: len(self.names)]
            prior_share = fit.variances[k] * np.exp(-2 * fit.log_sds[k])
            effects.append((follows + np.sqrt(fit.variances[k]) * noise(follows)) * stretch**prior_share)
        return Unknowns(fit.theta + step, log_sds, tuple(effects))  # type: ignore[arg-type]

    def flatten(self, position: Position) -> Unknowns:
        theta = self.fixed.flatten(position)
        log_sds = jnp.asarray([position[f"log_sd_{term.name}"] for term in self.terms], theta.dtype)
        return Unknowns(theta, log_sds, tuple(jnp.asarray(position[f"u_{t.name}"], theta.dtype) for t in self.terms))

    def unflatten(self, unknowns: Unknowns) -> Position:
        position = self.fixed.unflatten(unknowns.theta)
        for k, term in enumerate(self.terms):
            position |= {f"log_sd_{term.name}": unknowns.log_sds[k], f"u_{term.name}": unknowns.effects[k]}
        return position

    def variables(self, position: Position) -> dict[str, Array]:
        """Return what a result stores of `position`."""
        fixed = self.fixed.variables({key: position[key] for key in ("beta", "log_dispersion") if key in position})
        sds = {f"sd_{term.name}": jnp.exp(position[f"log_sd_{term.name}"]) for term in self.terms}
        return fixed | sds | {f"u_{term.name}": position[f"u_{term.name}"] for term in self.terms}

    def labels(self) -> dict[str, tuple[str, list]]:
        """Return the dimension's name and labels for each vector among `variables`."""
        labels = self.fixed.labels()
        taken: dict[str, list | None] = dict.fromkeys(["chain", "draw", "coefficient", "beta", "dispersion"])
        taken |= dict.fromkeys(f"{kind}_{term.name}" for term in self.terms for kind in ("sd", "u"))
        for term in self.terms:
            levels = list(range(term.count)) if self.levels is None else self.levels[term.name]
            dimension = term.name.rpartition("|")[2]
            while taken.setdefault(dimension, levels) != levels:
                dimension += "_level"
            labels[f"u_{term.name}"] = dimension, levels
        return labels

    def fixed_part(self, theta: Array) -> Array:
        """Return the rows' linear predictors without the group effects."""
        design, _, _, offset = self.fixed.rows
        eta = times(design, theta[: len(self.names)])
        return eta if offset is None else eta + offset

    def group_part(self, effects: Sequence[Array]) -> Array:
        """Return what the first ``len(effects)`` terms add to the rows' linear predictors."""
        parts = [term.predictor(values) for term, values in zip(self.terms, effects, strict=False)]
        return sum(parts[1:], parts[0]) if parts else jnp.zeros(())

    def predictor(self, unknowns: Unknowns) -> Array:
        return self.fixed_part(unknowns.theta) + self.group_part(unknowns.effects)

    def losses(self, eta: Array, theta: Array) -> Array:
        """Return each row's loss at the linear predictors `eta`. Only the dispersion is read from `theta`."""
        _, y, size, _ = self.fixed.rows
        return _losses(self.family, eta, jnp.asarray(y), jnp.asarray(size), theta[len(self.names) :])

    def log_hyperprior(self, theta: Array, log_sds: Array) -> Array:
        """Return the terms of the log density that involve neither an effect nor a linear predictor."""
        counts = np.array([float(term.count) for term in self.terms])
        of_sds = (self.sd_prior.logdensities(log_sds) - counts * log_sds).sum()
        return self.fixed.prior.logdensity(theta) - self.fixed.shared_loss(theta) + of_sds

    def log_prior(self, unknowns: Unknowns) -> Array:
        """Return the log density without the rows' losses."""
        theta, log_sds, effects = unknowns
        squares = jnp.stack([jnp.dot(values, values, precision="highest") for values in effects])
        return self.log_hyperprior(theta, log_sds) - 0.5 * (squares * jnp.exp(-2 * log_sds)).sum()

    @cached_property
    def stamp(self) -> Leaf:
        """Checksums (2, 2) of the terms and of their priors."""
        layout = [(term.index is None, term.count) for term in self.terms]
        return np.stack([checksum(self.terms, layout), checksum(self.sd_prior)])

    @property
    def modes(self) -> Modes:
        """The modes of the coefficients' posterior, as far as the approximation can tell."""
        return self.approximation.modes

    @cached_property
    def approximation(self) -> Approximation:
        return approximate(self.fixed, self.terms, self.sd_prior)


# The description and the labels stay on the host: they are not traced, and cannot cause a second compilation.
register_stamped(Mixed, ["fixed", "terms", "sd_prior"])
