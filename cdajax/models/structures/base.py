"""What a prior on group effects must provide."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple, Self

import jax
import numpy as np

from cdajax.runtime.arrays import Leaf, namespace
from cdajax.terms import STATIC, Term

Shapes = dict[str, tuple[int, ...]]
Draws = Mapping[str, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Structure(ABC):
    """A normal prior with the mean zero on the `count` effects of some `terms`, laid end to end.

    It depends on a vector of *hypers*: the log standard deviations of its `scales`, and then its `shapes`, which are
    the hyperparameters of other kinds. None is constrained. A structure is a pytree, and its methods serve NumPy's
    arrays and JAX's unless they say otherwise.

    `form` says what its precision looks like, and so which further methods it has; see
    `cdajax.models.approximation.blocks`.
    """

    terms: tuple[str, ...] = field(metadata=STATIC)
    count: int = field(metadata=STATIC)
    form: ClassVar[Literal["diagonal", "penalised", "coupled", "chain"]]

    @property
    def scales(self) -> tuple[str, ...]:
        return self.terms

    @property
    def shapes(self) -> Shapes:
        """The entries that it adds to a position. Two structures may share one."""
        return {}

    @property
    def hypers(self) -> list[str]:
        """The entries of a position that make up its hypers."""
        return [*(f"log_sd_{name}" for name in self.scales), *self.shapes]

    @abstractmethod
    def color(self, noise: Leaf, hypers: Leaf) -> Leaf:
        """Turn standard normal `noise` (count,) into effects. The structure must have been `prepared`."""

    @abstractmethod
    def whiten(self, effects: Leaf, hypers: Leaf) -> Leaf:
        """Undo `color`."""

    @abstractmethod
    def log_normaliser(self, hypers: Leaf) -> Leaf:
        """Return terms that add up to half the log determinant of the precision, but for a constant."""

    @abstractmethod
    def times_precision(self, effects: np.ndarray, hypers: np.ndarray) -> np.ndarray:
        """Return the precision times `effects`, on the host."""

    def prepared(self) -> Self:
        """Add, on the host, whatever `color` and `whiten` need and a sampler in a frame does not."""
        return self

    def squares(self, effects: Leaf, hypers: Leaf) -> Leaf:
        """Return terms that add up to the quadratic form of the precision."""
        return self.whiten(effects, hypers) ** 2

    def log_densities(self, effects: Leaf, hypers: Leaf) -> Leaf:
        """Return terms that add up to the log density of the `effects`. Float32 subtracts them before it adds."""
        return namespace(self, effects, hypers).append(-self.squares(effects, hypers) / 2, self.log_normaliser(hypers))

    def log_shape_prior(self, hypers: Leaf) -> Leaf:
        """Return terms that add up to the log prior of the shapes."""
        return hypers[:0]

    def draw_shapes(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Return one draw of the shapes from their prior."""
        return {}

    def first_hypers(self, mean_squares: np.ndarray) -> np.ndarray:
        """Return where a search starts. Effects of size 1 would give the predictors these `mean_squares`, by term."""
        return np.append(-0.5 * np.log(4 * mean_squares), np.zeros(sum(map(math.prod, self.shapes.values()))))

    def improved_hypers(self, hypers: np.ndarray, evidence: Callable, log_prior: Callable) -> tuple | None:
        """Return likelier hypers and their errors, if they are too many for a general search.

        `evidence` and `log_prior` are functions of the hypers. The first gives a term for each effect.
        """
        return None

    @property
    def reported(self) -> Shapes:
        """The variables that it adds to a result."""
        return {}

    def report(self, position: Mapping[str, Leaf], hypers: Leaf) -> dict[str, Leaf]:
        """Return the `reported` variables, and any others whose usual value is not the one to report."""
        return {}

    def recover(self, draws: Draws) -> dict[str, np.ndarray]:
        """Return the position's entries that went into `reported` variables, from their `draws` on a first axis."""
        return {}

    def labels(self) -> dict[str, tuple[str, list]]:
        """Return the dimension's name and labels for each `reported` variable that is no scalar."""
        return {}

    def prior_texts(self) -> dict[str, str]:
        """Return the priors of the `reported` variables in words."""
        return {}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Independent(Structure):
    """The prior of a group term that has no other."""

    form = "diagonal"

    def log_sds(self, hypers: Leaf) -> Leaf:
        """Return each effect's log standard deviation."""
        return namespace(hypers).broadcast_to(hypers[0], (self.count,))

    def color(self, noise: Leaf, hypers: Leaf) -> Leaf:
        return noise * namespace(hypers).exp(self.log_sds(hypers))

    def whiten(self, effects: Leaf, hypers: Leaf) -> Leaf:
        return effects * namespace(hypers).exp(-self.log_sds(hypers))

    def log_normaliser(self, hypers: Leaf) -> Leaf:
        return -self.log_sds(hypers)

    def times_precision(self, effects: np.ndarray, hypers: np.ndarray) -> np.ndarray:
        return effects * np.exp(-2 * self.log_sds(hypers))


class Placed(NamedTuple):
    """A `structure`, with the positions of its terms among a model's groups, and of its hypers among all of them."""

    structure: Structure
    groups: tuple[int, ...]
    hypers: np.ndarray

    def effects(self, of_groups: Sequence[Leaf]) -> Leaf:
        return namespace(of_groups).concatenate([of_groups[k] for k in self.groups], axis=-1)

    def by_group(self, effects: Leaf) -> dict[int, Leaf]:
        """Undo `effects`. The terms of one structure have equally many."""
        return dict(zip(self.groups, namespace(effects).split(effects, len(self.groups), axis=-1), strict=True))


def shapes_of(structures: Sequence[Structure]) -> Shapes:
    return {name: shape for structure in structures for name, shape in structure.shapes.items()}


def place_structures(groups: Sequence[Term], structures: Sequence[Structure]) -> list[Placed]:
    """Return the prior of all `groups`. A model's hypers are each scaled group's log σ, and then the shapes."""
    names, covered = [term.name for term in groups], {name for structure in structures for name in structure.terms}
    plain = [Independent(terms=(term.name,), count=term.count) for term in groups if term.name not in covered]
    sizes = {f"log_sd_{term.name}": 1 for term in groups if term.has_scale}
    sizes |= {name: math.prod(shape) for name, shape in shapes_of(structures).items()}
    ends = dict(zip(sizes, np.cumsum(list(sizes.values())), strict=True))

    def placed(structure: Structure) -> Placed:
        hypers = np.concatenate([np.arange(ends[name] - sizes[name], ends[name]) for name in structure.hypers])
        return Placed(structure, tuple(map(names.index, structure.terms)), hypers)

    return [placed(structure) for structure in (*structures, *plain)]


def log_cosh(x: Leaf) -> Leaf:
    return namespace(x).logaddexp(x, -x) - math.log(2)
