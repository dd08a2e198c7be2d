"""What a sampler's warm-up hands to the driver."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from cdajax.kernels.chains import Sampler
from cdajax.models.modes import MOST_MODES, TELLING_WEIGHT
from cdajax.models.regression import Position, Regression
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


def dispersed_starts(model: Regression, key: Array, chains: int, most_modes: int = MOST_MODES) -> Position:
    """Draw starting points from widened Laplace approximations, so that R-hat can tell if the chains have met.

    The chains take turns at the first `most_modes` modes that matter.
    """
    centers, scales, weights, *_ = model.modes
    thetas = _OVERDISPERSION * host_generator(key).normal(size=(chains, centers.shape[1]))
    telling = np.flatnonzero(weights >= min(TELLING_WEIGHT, weights[0]))[:most_modes]
    for turn, mode in enumerate(telling):
        thetas[turn :: len(telling)] = centers[mode] + thetas[turn :: len(telling)] @ scales[mode].T
    return positions_at(model, thetas)


def positions_at(model: Regression, thetas: np.ndarray) -> Position:
    """Do `model.unflatten` to each row, on the host."""
    positions: Any = {"beta": thetas[:, : len(model.names)] @ np.asarray(model.to_user).T}
    return positions if model.family.dispersion is None else positions | {"log_dispersion": thetas[:, -1]}
