"""A model: rows, terms and priors."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from cdajax.errors import InputError
from cdajax.families.base import Family
from cdajax.models import conditioning, likelihood, positions
from cdajax.models.approximation import laplace, variational
from cdajax.models.approximation.normal import Approximation, Unknowns
from cdajax.models.likelihood import Quadratic
from cdajax.models.positions import Position
from cdajax.models.priors.coefficients import Prior, StandardPrior
from cdajax.models.priors.scales import SdPrior
from cdajax.models.rows import Rows
from cdajax.models.stamps import Shape, Stamp, checksum, register_stamped
from cdajax.models.structures import Placed, Structure, place_structures
from cdajax.runtime.arrays import Leaf, matmul, namespace
from cdajax.runtime.elementwise import apply
from cdajax.runtime.forks import check_not_forked
from cdajax.runtime.linear_algebra import solve
from cdajax.terms import Design, Levels, Term
from cdajax.terms.shrunk import Shrunk

_LEAST_DISPERSION_PRECISION = 0.25


class Origin(NamedTuple):
    """The user's rows before equal ones were merged: the merged row each went into, and its own `y` and `size`."""

    index: Leaf  # type: ignore[assignment]
    y: Leaf
    size: Leaf


@dataclass(frozen=True)
class Description:
    """What a summary says about a model, each group's `levels`, and the `recipe` that turns a new table into terms."""

    family: str
    link: str
    num_rows: int
    num_events: float
    priors: tuple[tuple[str, str], ...]
    levels: Mapping[str, list]
    recipe: Any = None


@dataclass(frozen=True, repr=False, eq=False)
class Model:
    """Rows of data and a list of terms, with their priors. Build one with `from_formula` or `from_arrays`.

    Its public parts are `names`, `logdensity_fn`, `initial_position` and `given`. A *position* is ``{"beta": (p,)}`` in
    the units of the columns, with a scalar ``"log_dispersion"`` if the family has one, and a scalar ``"log_sd_g"`` and
    a vector ``"u_g"`` for each group term g. Correlations, time effects, areas and a horseshoe add entries of their
    own, none of which is constrained. A model is a pytree. Its arrays are NumPy's float64, and take JAX's precision
    where they are used.

    Examples
    --------
    >>> import cdajax
    >>> model = cdajax.from_formula("y ~ x + (1|g)", {"y": [0, 1, 1, 0], "x": [1, 2, 3, 4], "g": list("aabb")})
    >>> isinstance(model, cdajax.Model), model.names, sorted(model.initial_position())
    (True, ('Intercept', 'x'), ['beta', 'log_sd_g', 'u_g'])
    """

    rows: Rows
    prior: StandardPrior  # on the θ of `cdajax.models.likelihood`
    to_user: Leaf
    from_user: Leaf
    tally: tuple[Leaf, Leaf] | None
    sd_prior: SdPrior
    family: Family
    names: tuple[str, ...]
    description: Any = None
    origin: Origin | None = None
    log_exposure: Leaf = None  # for each of the user's rows
    merged_into: Leaf = None  # if `given` has undone a merging: the row that each had gone into
    structures: tuple[Structure, ...] = ()  # the priors of those groups whose effects are not independent

    def __repr__(self) -> str:
        groups = ", ".join(f"{term.name} ({term.count:,} levels)" for term in self.named_groups)
        terms = f"coefficients: {', '.join(self.names)}" + (f"; groups: {groups}" if groups else "")
        return f"Model({self.family.name}, {self.family.link} link, {terms})"

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*self.rows.design.terms, *self.groups)

    @property
    def groups(self) -> tuple[Term, ...]:
        """The terms that have a learned scale, in order of their number of effects."""
        return self.rows.groups

    @property
    def width(self) -> int:
        """The number of coefficients in θ. Those with a horseshoe are not among them: they are a group."""
        return self.rows.design.count

    @property
    def shrunk(self) -> Shrunk | None:
        return next((term for term in self.groups if isinstance(term, Shrunk)), None)

    @property
    def scaled(self) -> tuple[Term, ...]:
        """The groups that have a log σ of their own."""
        return tuple(term for term in self.groups if term.has_scale)

    @property
    def named_groups(self) -> tuple[Term, ...]:
        """The groups whose effects a result holds as ``u_NAME``."""
        return tuple(term for term in self.scaled if term is not self.shrunk)

    @property
    def effect_priors(self) -> list[Placed]:
        return place_structures(self.groups, self.structures)

    @property
    def reported_rows(self) -> Rows:
        """The rows whose predictors follow from a result's ``u_NAME`` and from its `standardized` ``beta``."""
        design = self.rows.design if self.shrunk is None else Design.of(self.rows.design, self.shrunk)
        return self.rows._replace(design=design, groups=self.named_groups)

    @property
    def partitions(self) -> tuple[Levels, ...]:
        """Those `groups` that give each row one effect."""
        return tuple(levels for term in self.groups if (levels := term.partition()))

    def logdensity_fn(self, position: Position) -> Array:
        """Return the log posterior density of `position`, up to a constant."""
        check_not_forked()
        unknowns = self.flatten(position)
        if not self.groups:  # only then is the gradient short enough to add up block by block
            return self.log_prior(unknowns) - self.loss(unknowns.theta)
        return self.log_prior(unknowns) - self.losses(self.predictor(unknowns), unknowns.theta).sum()

    def initial_position(self) -> Position:
        """Return the coefficients' heaviest mode, with typical group effects: their joint mode is far from typical."""
        check_not_forked()
        starts = self.unflatten(self.approximation.scatter(np.random.default_rng(0), chains=1, width=0.0))
        return {name: jnp.asarray(values[0]) for name, values in starts.items()}

    def given(self, *, prior: Prior | None = None, offset: ArrayLike | None = None) -> "Model":
        """Return the model with another prior on its coefficients, another offset, or both.

        The values may be traced, so this is the way to make `cdajax.cda` one block of a larger sampler. The kernel
        needs no new warm-up.

        Parameters
        ----------
        prior
            A `Normal`, `MultivariateNormal`, `StudentT` or `Flat`.
        offset : (n,)
            One number for each row that the model was built from, in their order. It replaces the model's `offset`,
            and any `exposure` stays.

        Raises
        ------
        InputError
            If a shape is wrong, or a known value is. A bad value that is traced makes the kernel reject its step, and
            set ``info.is_invalid``.

        Examples
        --------
        >>> import cdajax, jax
        >>> model = cdajax.from_arrays([[1.0]], [3], family="poisson")
        >>> def log_density(scale):
        ...     return model.given(prior=cdajax.Normal(0.0, scale), offset=[-1.0]).logdensity_fn({"beta": [1.0]})
        >>> float(jax.jit(log_density)(0.5))
        -3.0
        """
        check_not_forked()
        model = self if prior is None else conditioning.with_prior(self, prior)
        return model if offset is None else conditioning.with_offset(model, offset)

    def bare(self) -> "Model":
        """Return the model without what only `given` needs, which would take room and shape a compiled program."""
        if self.origin is None and self.log_exposure is None:
            return self
        model = copy.copy(self)
        vars(model).update(origin=None, log_exposure=None, stamp=self.stamp)
        return model

    @cached_property
    def unmerged_rows(self) -> Rows:
        return conditioning.unmerged_rows(jax.device_get(self))

    split_beta = positions.split_beta
    standardized_names = property(positions.standardized_names)
    standardized = positions.standardized
    to_beta = positions.to_beta
    flatten = positions.flatten
    unflatten = positions.unflatten
    variable_shapes = property(positions.variable_shapes)
    variables = positions.variables
    recover = positions.recover
    labels = positions.labels

    @property
    def variable_sizes(self) -> dict[str, int]:
        return {name: math.prod(shape) for name, shape in self.variable_shapes.items()}

    @property
    def variable_names(self) -> tuple[str, ...]:
        return tuple(self.variable_shapes)

    def predictor(self, unknowns: Unknowns) -> Array:
        return self.rows.predictor(unknowns.theta[: self.width], unknowns.effects)

    def losses(self, eta: Array, theta: Array) -> Array:
        """Return each row's loss at the linear predictors `eta`. Only the dispersion is read from `theta`."""
        y, size = jnp.asarray(self.rows.y), jnp.asarray(self.rows.size)
        return likelihood.losses_at(self.family, eta, y, size, theta[self.width :])

    def loss(self, theta: Array) -> Array:
        """Return the loss of all rows, with no group effects."""
        return likelihood.total_loss(self.family, self.rows, theta)

    def shared_loss(self, theta: Array) -> Array:
        """Return the terms of the negative log posterior that involve the dispersion alone, its prior included."""
        dispersion = self.family.dispersion
        if dispersion is None or self.tally is None:
            return namespace(theta).zeros((), theta.dtype)
        counts, weights = self.tally
        return (weights * apply(dispersion.count_loss, counts, theta[-1])).sum() - apply(
            dispersion.log_prior, theta[-1]
        )

    def shared_derivatives(self, theta: Array) -> tuple[Array, ...]:
        """Return the first two derivatives of `shared_loss` in the log dispersion."""
        assert self.tally is not None
        xp = namespace(self.tally, theta)
        counts, weights = (xp.append(part, 0) for part in self.tally)  # with no events, the tally is empty
        of_counts, of_prior = likelihood.shared_derivatives(self.family.dispersion, counts, theta[-1] + 0 * counts)
        return tuple((weights * each).sum() - prior[0] for each, prior in zip(of_counts, of_prior, strict=True))

    def log_hyperprior(self, theta: Array, log_sds: Array) -> Array:
        """Return the terms of the log density that involve neither an effect nor a linear predictor."""
        counts = np.array([float(term.count) for term in self.groups])
        of_sds = (self.sd_prior.logdensities(log_sds) - counts * log_sds).sum()
        return self.prior.logdensity(theta) - self.shared_loss(theta) + of_sds

    def log_prior(self, unknowns: Unknowns) -> Array:
        """Return the log density without the rows' losses."""
        theta, log_sds, effects, _ = unknowns
        if self.structures:
            return self.structured_log_priors(unknowns).sum()
        squares = sum(matmul(values, values) * jnp.exp(-2 * log_sds[k]) for k, values in enumerate(effects))
        return self.log_hyperprior(theta, log_sds) - squares / 2

    def structured_log_priors(self, unknowns: Unknowns) -> Array:
        """Return terms that add up to `log_prior`, for a model with structures."""
        theta, hypers = unknowns.theta, unknowns.hypers
        terms = [
            self.sd_prior.logdensities(unknowns.log_sds),
            (self.prior.logdensity(theta) - self.shared_loss(theta))[None],
        ]
        for prior in self.effect_priors:
            structure, own = prior.structure, hypers[prior.hypers]
            terms += [structure.log_shape_prior(own), structure.log_densities(prior.effects(unknowns.effects), own)]
        return jnp.concatenate(terms)

    def expand(self, theta: Array) -> Quadratic:
        """Expand the negative log posterior, with a Hessian that is made positive definite."""
        return self.with_prior(theta, likelihood.expand(self.family, self.rows, theta))

    def with_prior(self, theta: Array, rows: Quadratic) -> Quadratic:
        """Do `expand`, given the expansion of the rows' loss."""
        precision, pull = self.prior.gaussian_at(theta)
        value = rows.value + self.shared_loss(theta) - self.prior.logdensity(theta)
        gradient, hessian = rows.gradient + precision @ theta - pull, rows.hessian + precision
        if self.family.dispersion is not None:
            xp, (slope, curvature) = namespace(hessian), self.shared_derivatives(theta)
            explained = hessian[-1, :-1] @ solve(hessian[:-1, :-1], hessian[-1, :-1])
            corner = xp.maximum(hessian[-1, -1] + curvature, explained + _LEAST_DISPERSION_PRECISION)
            is_last = np.arange(len(theta)) == len(theta) - 1
            gradient, hessian = gradient + slope * is_last, xp.where(np.outer(is_last, is_last), corner, hessian)
        return Quadratic(value, gradient, hessian)

    @cached_property
    def stamp(self) -> Stamp:
        of_rows = checksum((self.rows._replace(groups=()), self.tally), (self.family.name, self.family.link))
        groups = checksum((self.groups, self.structures), [len(jax.tree.leaves(term)) for term in self.groups])
        shape = Shape(len(self.rows.y), self.prior.matrix.shape[1], tuple(term.count for term in self.groups))
        return Stamp(of_rows, groups, checksum((self.prior, self.sd_prior)), shape)

    @cached_property
    def approximation(self) -> Approximation:
        """It is found once, on the host. Where there are effects, their mode says little, so it is variational."""
        with jax.enable_x64(True), jax.core.eval_context():
            return (variational.approximate if self.groups else laplace.approximate)(self)


def check_model(model: object) -> None:
    """Begin every public function that computes with a model."""
    check_not_forked()
    if not isinstance(model, Model):
        raise InputError(
            f"`model` is a {type(model).__name__}. Make one with cdajax.from_formula or cdajax.from_arrays."
        )


# The description stays on the host: it is not traced, and cannot cause a second compilation.
_ARRAYS = "rows", "prior", "to_user", "from_user", "tally", "sd_prior", "origin", "log_exposure", "merged_into"
register_stamped(Model, (*_ARRAYS, "structures"), ["family", "names"])
