"""Starting points for a sampler that takes either kind of model and has no warm-up to find its own."""

from jax import Array

from cdajax.adaptation import mixed
from cdajax.adaptation.plan import dispersed_starts
from cdajax.models.mixed import Mixed
from cdajax.models.regression import Position, Regression


def starts_for(model: Regression | Mixed, key: Array, chains: int) -> Position:
    if isinstance(model, Regression):
        return dispersed_starts(model, key, chains)
    return mixed.dispersed_starts(model, model.approximation, key, chains)
