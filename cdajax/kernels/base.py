"""What a move is, and what a judge is: the two kinds of part that a kernel is made of.

A *move* leaves the posterior as it is. A *judge* knows the likelihood at the chain's point, and accepts or rejects what
moves propose. Both are pytrees of all that warm-up froze for them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cdajax.errors import InputError
from cdajax.kernels.steps import accept
from cdajax.models import Approximation, Model, Stamp, Unknowns
from cdajax.random.streams import branch
from cdajax.runtime.arrays import Leaf
from cdajax.runtime.uniform import without_uniform_arrays

Flag: TypeAlias = bool | Array


class Point(NamedTuple):
    """The `unknowns`, with what the judge keeps of the likelihood there: `losses`, and perhaps the rows' `eta`.

    Its θ is less the judge's origin, so that it keeps its precision in float32 however narrow the posterior is.
    """

    unknowns: Unknowns
    losses: Array
    eta: Leaf = None

    @property
    def change(self) -> Array:
        return self.unknowns.theta


class Info(NamedTuple):
    """What a move or a step did. What none of its moves reports is None.

    Attributes
    ----------
    acceptance_rate, is_accepted
        The probability that the coefficients moved, and whether they did. Of repeated sweeps, the last one counts.
    rows_read
        The rows that the accepts evaluated.
    broken_bounds
        How many rows changed by more than a thinned accept allows for. Unless this is 0, the step was not exact.
    gibbs_acceptance_rate, leapfrog_acceptance_rate
        With a trajectory: the acceptance probability of the Gibbs proposal, and the one that the Hamiltonian proposal
        would have if the guide, or the sample of the rows, were exact.
    level_acceptance_rate
        The mean over the levels of all groups, or the rate of a move that takes all effects together.
    mode
        If the posterior has several modes: the one that the chain is now in, with 0 for the heaviest.
    is_invalid
        For a model from `Model.given`: whether the step was rejected because its prior or offset is not valid.
    """

    acceptance_rate: Leaf = None
    is_accepted: Leaf = None
    rows_read: Leaf = None
    broken_bounds: Leaf = None
    gibbs_acceptance_rate: Leaf = None
    leapfrog_acceptance_rate: Leaf = None
    level_acceptance_rate: Leaf = None
    mode: Leaf = None
    is_invalid: Leaf = None

    def then(self, later: "Info") -> "Info":
        """Add a further move of the same step."""

        def join(name: str, old: Leaf, new: Leaf) -> Leaf:
            if old is None or new is None:
                return old if new is None else new
            return _JOINS[name](old, new) if name in _JOINS else new

        return Info._make(map(join, self._fields, self, later))


_JOINS: dict[str, Callable[[Array, Array], Array]] = {
    "acceptance_rate": lambda old, new: 1 - (1 - old) * (1 - new),
    "is_accepted": jnp.logical_or,
    "rows_read": jnp.add,
    "broken_bounds": jnp.add,
}


class Part:
    def check(self, model: Model, same: Stamp) -> Flag:
        """`require` what exactness needs of a model that this part may not have been tuned on.

        `same` has a flag for each field of the two models' stamps. What only shapes proposals needs nothing.
        """
        return True

    def long_arrays(self) -> list[Array]:
        """Return the part's own arrays that are split over devices as the rows are."""
        return []

    def settled(self) -> Self:
        """Return the tuned part with its counts `Fixed`. Until then they are traced, so that pilots share a program."""
        return self


class Judge(Part, ABC):
    """A way to read the likelihood, at points whose θ is measured from `origin`."""

    origin: Leaf

    @abstractmethod
    def evaluate(self, model: Model, unknowns: Unknowns) -> Point: ...

    @abstractmethod
    def weigh(self, key: Array, model: Model, old: Point, new: Point) -> tuple[Array, Info]:
        """Return the log likelihood ratio, or what may stand for it in an accept. It includes the shared loss."""

    def decide(self, key: Array, model: Model, point: Point, change: Array, log_factor: Array) -> tuple[Point, Info]:
        """Move to θ = `origin` + `change` with probability min(1, the likelihood ratio times exp(`log_factor`))."""
        proposed = self.evaluate(model, point.unknowns._replace(theta=change))
        log_ratio, info = self.weigh(branch(key, 0), model, point, proposed)
        point, probability, is_accepted = accept(branch(key, 1), log_ratio + log_factor, point, proposed)
        return point, info._replace(acceptance_rate=probability, is_accepted=is_accepted)

    def decide_with_prior(
        self, key: Array, model: Model, point: Point, change: Array, log_factor: Array
    ) -> tuple[Point, Info]:
        prior_rise = model.prior.rise(self.origin + jnp.zeros_like(change), point.change, change)
        return self.decide(key, model, point, change, log_factor + prior_rise)


class Move(Part, ABC):
    is_prelude = False  # if so, it comes before the others, and leaves them the keys that they would have without it
    suits_any_offset = False  # if so, a regression keeps it when its offset is given

    @abstractmethod
    def __call__(self, key: Array, model: Model, judge: Judge, point: Point) -> tuple[Point, Info]:
        """Make the move. It has `key`, which is from `fast_key`, and all its branches to itself."""

    def prepared(self, model: Model) -> "Move":
        """Do ahead what every step would do alike. XLA moves such work out of a loop only on a CPU."""
        return self

    def referred_to(self, model: Model, fit: Approximation) -> "Move":
        """Add, on the host, whatever `under_prior` needs."""
        return self

    def under_prior(self, model: Model, squeeze: Array) -> "Move":
        """Return the move for the model's prior, under which a typical change in θ is `squeeze` @ an old one."""
        return self

    def suited_to(self, model: Model, same: Stamp) -> "Move | None":
        """Return the move to make in place of this one, on a model that may differ as in `check`."""
        return self

    def fallbacks(self) -> "list[Move]":
        """Return moves that keep a chain going on another model, where this one may never be accepted."""
        return []


def require(flag: Flag, difference: str) -> Flag:
    """Raise an error if `flag` is known to be false. One that is being traced is returned, for the program to heed."""
    if isinstance(flag, jax.core.Tracer):
        return flag
    if not flag:
        raise InputError(
            f"These parameters were tuned on a model with {difference}, and would not give this model's posterior. "
            "Warm up again, with cdajax.calibration_adaptation(model)."
        )
    return True


def repeat(
    count: Leaf, body: Callable[[Array, Point], tuple[Point, Info]], point: Point, join: Callable[..., Info] = Info.then
) -> tuple[Point, Info]:
    """Make the move ``body(number, point)`` `count` times."""
    if isinstance(count, int | np.integer) and count == 1:
        return body(jnp.int32(0), point)
    body = jax.jit(body)  # so that it is traced once, for its shapes and for the loop

    def once_more(number: Array, carry: tuple[Point, Info]) -> tuple[Point, Info]:
        point, info = body(jnp.int32(number), carry[0])
        return point, join(carry[1], info)

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(body, jnp.int32(0), point)[1])
    return lax.fori_loop(0, count, once_more, (point, nothing))


@jax.custom_batching.custom_vmap
def _in_any_chain(flag: Array) -> Array:
    return flag


@_in_any_chain.def_vmap
def _over_chains(size: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_chain(flags.any()), False


def only_if(flag: Flag, body: Callable[[Model], tuple[Point, Info]], model: Model, point: Point) -> tuple[Point, Info]:
    """Make the move ``body(model)`` if `flag` holds. Under `vmap` it costs nothing unless some chain makes it."""
    if isinstance(flag, bool):
        return body(model) if flag else (point, Info())
    leaves, restore = without_uniform_arrays(model)
    run = jax.jit(lambda: body(restore(leaves)))  # so that it is traced once, for its shapes and for the branch
    still = point, jax.tree.map(jnp.zeros_like, jax.eval_shape(run)[1])
    return lax.cond(_in_any_chain(flag), lambda: jax.tree.map(partial(jnp.where, flag), run(), still), lambda: still)
