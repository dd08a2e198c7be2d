"""What a sampler's warm-up hands to the driver."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jax import Array

from cdajax.kernels.chains import Sampler
from cdajax.models.approximation.modes import MOST_MODES
from cdajax.models.approximation.normal import Approximation
from cdajax.models.model import Model, Position
from cdajax.random.streams import host_generator

_OVERDISPERSION = 1.5


class Plan(NamedTuple):
    """A tuned sampler, ready to run. A *planner* makes one: ``planner(model, key, chains, warmup, **options)``.

    Attributes
    ----------
    name
        The `sampler=` name of what will run.
    starts
        A position for each chain, stacked on the first axis.
    burn_in
        The number of steps that each chain discards.
    approximation
        In words, why the draws are not from the exact posterior; None if they are.
    notes
        Strings and numbers for the result's attributes.
    """

    name: str
    sampler: Sampler
    starts: Any
    burn_in: int
    approximation: str | None = None
    notes: Mapping[str, Any] = {}


def dispersed_starts(
    model: Model, key: Array, chains: int, fit: Approximation | None = None, most_modes: int = MOST_MODES
) -> Position:
    """Scatter starting points more widely than the posterior, so that R-hat can tell if the chains have met."""
    return model.unflatten(
        (fit or model.approximation).scatter(host_generator(key), chains, _OVERDISPERSION, most_modes)
    )


class Tuned(NamedTuple):
    """The kernel that warm-up chose, as a `plan` with no starts yet, and what was learnt on the way.

    Attributes
    ----------
    position
        That of a warmed-up chain.
    fit
        The approximation to start chains from.
    info
        What `cdajax.calibration_adaptation` reports.
    pilot
        The last `Pilot`, if the kernel's cost can be told from one.
    """

    plan: Plan
    position: Position
    fit: Approximation
    info: Any
    pilot: Any = None
