"""What a sampler's warm-up hands to the driver."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cdajax.kernels.chains import Sampler, chain_keys
from cdajax.models.regression import Position, Regression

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


def dispersed_starts(model: Regression, key: Array, chains: int) -> Position:
    """Draw starting points from a widened Laplace approximation, so that R-hat can tell if the chains have met."""
    return _draw_starts(model, key, *model.laplace, chains)


@jax.jit(static_argnums=4)
def _draw_starts(model: Regression, key: Array, center: Array, scale: Array, chains: int) -> Position:
    def one(key: Array) -> Position:
        return model.unflatten(center + _OVERDISPERSION * scale @ jax.random.normal(key, jnp.shape(center)))

    return jax.vmap(one)(chain_keys(key, chains))
