"""A regression with fixed effects only."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from cdajax.errors import InputError
from cdajax.families.base import Family
from cdajax.forking import check_not_forked
from cdajax.linear_algebra import solve
from cdajax.models import likelihood
from cdajax.models.likelihood import Quadratic
from cdajax.models.modes import Modes, find_modes
from cdajax.models.newton import NO_CURVATURE, minimize
from cdajax.models.priors import StandardPrior
from cdajax.models.rows import Leaf, Rows, sum_over_rows
from cdajax.models.stamps import checksum, register_stamped

Position = dict[str, Array]

_LEAST_DISPERSION_PRECISION = 0.25


class Origin(NamedTuple):
    """The user's rows before equal ones were merged: the merged row each went into, and its own `y` and `size`."""

    index: Leaf  # type: ignore[assignment]
    y: Leaf
    size: Leaf


@dataclass(frozen=True)
class Description:
    """What a summary says about a model, and the `recipe` that turns a new table into its columns."""

    family: str
    link: str
    num_rows: int
    num_events: float
    priors: tuple[tuple[str, str], ...]
    formula: str | None = None
    recipe: Any = None


class Laplace(NamedTuple):
    """The normal approximation at the heaviest mode: θ = center + scale @ u, with u standard normal."""

    center: Leaf
    scale: Leaf


@dataclass(frozen=True, repr=False, eq=False)
class Regression:
    """A generalised linear model with its data and prior. Build one with `from_arrays` or `from_formula`.

    A *position* is ``{"beta": (p,)}`` in the user's units, with a scalar ``"log_dispersion"`` for the negative
    binomial. Inside, a position is the vector θ of `cdajax.models.likelihood`, on which `prior` is stated too. The
    arrays are NumPy's float64, and take JAX's precision where they are used.
    """

    rows: Rows
    prior: StandardPrior
    to_user: Leaf
    from_user: Leaf
    tally: tuple[Leaf, Leaf] | None
    family: Family
    names: tuple[str, ...]
    description: Description | None = None
    origin: Origin | None = None

    def __repr__(self) -> str:
        return f"Regression({self.family.name}, {self.family.link} link, coefficients: {', '.join(self.names)})"

    @property
    def fixed(self) -> "Regression":
        """The model without its group `terms`, of which it has none."""
        return self

    @property
    def terms(self) -> tuple[()]:
        return ()

    def logdensity_fn(self, position: Position) -> Array:
        """Return the log posterior density of `position`, up to a constant."""
        check_not_forked()
        theta = self.flatten(position)
        return self.prior.logdensity(theta) - self.shared_loss(theta) - self.loss(theta)

    def initial_position(self) -> Position:
        """Return the posterior mode, or the one with the most mass if there are several. It is found once."""
        check_not_forked()
        return self.unflatten(jnp.asarray(self.laplace.center))

    def flatten(self, position: Position) -> Array:
        theta = jnp.matmul(self.from_user, jnp.asarray(position["beta"]), precision="highest")
        return theta if self.family.dispersion is None else jnp.append(theta, position["log_dispersion"])

    def unflatten(self, theta: Array) -> Position:
        position = {"beta": jnp.matmul(self.to_user, theta[: len(self.names)], precision="highest")}
        return position if self.family.dispersion is None else position | {"log_dispersion": theta[-1]}

    @property
    def variable_names(self) -> tuple[str, ...]:
        return ("beta",) if self.family.dispersion is None else ("beta", "dispersion")

    def variables(self, position: Position) -> dict[str, Array]:
        """Return what a result stores of `position`."""
        if self.family.dispersion is None:
            return position
        return {"beta": position["beta"], "dispersion": jnp.exp(position["log_dispersion"])}

    def labels(self) -> dict[str, tuple[str, list]]:
        """Return the dimension's name and labels for each vector among `variables`."""
        return {"beta": ("coefficient", list(self.names))}

    def loss(self, theta: Array) -> Array:
        return likelihood.total_loss(self.family, self.rows, theta)

    def shared_loss(self, theta: Array) -> Array:
        """Return the terms of the negative log posterior that involve the dispersion alone, its prior included."""
        dispersion = self.family.dispersion
        if dispersion is None or self.tally is None:
            return jnp.zeros((), theta.dtype)
        counts, weights = self.tally
        return (weights * dispersion.count_loss(counts, theta[-1])).sum() - dispersion.log_prior(theta[-1])

    def expand(self, theta: Array) -> tuple[Quadratic, Quadratic]:
        """Expand the rows' loss, and the whole negative log posterior with a Hessian made positive definite."""
        rows = sum_over_rows(lambda block: likelihood.expand(self.family, block, theta), self.rows)
        precision, pull = self.prior.gaussian(self.prior.mean_precisions(theta))
        value = rows.value + self.shared_loss(theta) - self.prior.logdensity(theta)
        gradient, hessian = rows.gradient + precision @ theta - pull, rows.hessian + precision
        if self.family.dispersion is not None:
            gradient += jax.grad(self.shared_loss)(theta)
            corner = hessian[-1, -1] + jax.hessian(self.shared_loss)(theta)[-1, -1]
            explained = hessian[-1, :-1] @ solve(hessian[:-1, :-1], hessian[-1, :-1])
            hessian = hessian.at[-1, -1].set(jnp.maximum(corner, explained + _LEAST_DISPERSION_PRECISION))
        return rows, Quadratic(value, gradient, hessian)

    @cached_property
    def stamp(self) -> Leaf:
        """Checksums (2, 2) of the likelihood and of the prior."""
        return np.stack([checksum((self.rows, self.tally), (self.family.name, self.family.link)), checksum(self.prior)])

    @cached_property
    def modes(self) -> Modes:
        with jax.enable_x64(True), jax.core.eval_context():
            model = jax.device_put(self)

            def expand(theta: np.ndarray) -> Any:
                return tuple(map(np.asarray, expand_model(model, theta)[1]))

            if (first := minimize(expand, self._first_guess())) is None:
                raise InputError(NO_CURVATURE)
            return find_modes(expand, self.prior, *first)

    @property
    def laplace(self) -> Laplace:
        return Laplace(self.modes.centers[0], self.modes.scales[0])

    def _first_guess(self) -> np.ndarray:
        """Put the overall rate on the intercept."""
        design, y, size, offset = jax.tree.map(np.asarray, self.rows)
        level = self.family.predictor((y.sum() + 0.5) / (size.sum() + 1))
        if offset is not None:
            level -= logsumexp(offset, b=size / size.sum())
        theta = np.zeros(self.prior.matrix.shape[1])
        theta[: len(self.names)] = level * (np.abs(size @ design / size.sum() - 1) < 1e-9)
        return theta / (np.count_nonzero(theta) or 1)


# The description and the origin stay on the host: they are not traced, and cannot cause a second compilation.
register_stamped(Regression, ["rows", "prior", "to_user", "from_user", "tally"], ["family", "names"])


expand_model = jax.jit(Regression.expand)
