"""What a sampler's warm-up hands to the driver."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cdajax.kernels.chains import Sampler
from cdajax.models import Approximation, Model, Position
from cdajax.models.approximation.modes import MOST_MODES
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

    def because(self, reason: str) -> "Plan":
        return self._replace(notes={**self.notes, "sampler_reason": reason})


def dispersed_starts(
    model: Model,
    key: Array,
    chains: int,
    fit: Approximation | None = None,
    most_modes: int = MOST_MODES,
    first: Position | None = None,
) -> Position:
    """Scatter starting points more widely than the posterior, so that R-hat can tell if the chains have met."""
    unknowns = (fit or model.approximation).scatter(host_generator(key), chains, _OVERDISPERSION, most_modes)
    starts = model.unflatten(unknowns)
    return starts if first is None else jax.tree.map(lambda own, rest: np.append([own], rest[1:], 0), first, starts)


class Tuned(NamedTuple):
    """A `plan` with no starts yet, a warmed-up `position`, and the `fit` to start chains from.

    `info` is what `cdajax.calibration_adaptation` reports. There is a `pilot` if one can tell the kernel's cost.
    """

    plan: Plan
    position: Position
    fit: Approximation
    info: Any
    pilot: Any = None

    def because(self, reason: str) -> "Tuned":
        """Say why these moves were chosen, which also settles that NUTS need not be tried."""
        return self._replace(plan=self.plan.because(reason))
