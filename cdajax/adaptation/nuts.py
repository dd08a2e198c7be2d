"""Warm-up for NUTS: whitening at the mode, then one window adaptation that all chains share."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.base import get_filter_adapt_info_fn
from jax import Array, lax

from cdajax.adaptation.plan import Plan, dispersed_starts
from cdajax.kernels import nuts
from cdajax.kernels.chains import Sampler
from cdajax.models.regression import Position, Regression

_DEFAULT_WARMUP = 500
_LEAST_WARMUP = 20
_CACHED_ENTRIES = 2_000_000


@jax.jit(static_argnums=(5, 6))
def _adapt(
    key: Array, model: Regression, center: Array, scale: Array, columns: Array | None, num_steps: int, dense_mass: bool
) -> dict[str, Array]:
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        nuts.whitened_logdensity(model, center, scale, columns),
        is_mass_matrix_diagonal=not dense_mass,
        adaptation_info_fn=get_filter_adapt_info_fn(),
    )
    return adaptation.run(key, jnp.zeros_like(center), num_steps)[0].parameters


@jax.jit
def _pull_in(model: Regression, starts: Position, center: Array) -> Position:
    """Move starts toward the mode until they are off any cliff, where every trajectory would diverge."""
    lowest = model.logdensity_fn(model.unflatten(center)) - 2 - len(center)

    def one(start: Position) -> Position:
        def is_too_low(theta: Array) -> Array:
            return model.logdensity_fn(model.unflatten(theta)) < lowest

        return model.unflatten(lax.while_loop(is_too_low, lambda theta: (theta + center) / 2, model.flatten(start)))

    return lax.map(one, starts)


def arrange(sampler: Sampler, vectorize: bool) -> Sampler:
    """Lay a NUTS sampler out for chains under `vmap`, or for one chain at a time."""
    design = sampler.model.rows.design
    columns = None if vectorize or design.size > 20 * _CACHED_ENTRIES else jnp.asarray(design).T
    return Sampler(sampler.factory, sampler.model, sampler.parameters | {"columns": columns}, vectorize=vectorize)


def plan_nuts(
    model: Regression,
    key: Array,
    chains: int,
    warmup: int | None,
    *,
    dense_mass: bool = False,
    vectorize: bool | None = None,
) -> Plan:
    """Tune NUTS. By default chains run in turn on a CPU when the data fit in its cache, and under `vmap` otherwise."""
    warmup = _DEFAULT_WARMUP if warmup is None else max(warmup, _LEAST_WARMUP)
    if vectorize is None:
        vectorize = jax.default_backend() != "cpu" or np.size(model.rows.design) > _CACHED_ENTRIES
    adapt_key, start_key = jax.random.split(key)
    center, scale = model.laplace
    alone = arrange(Sampler(nuts.as_top_level_api, jax.device_put(model), {"center": center, "scale": scale}), False)
    tuned = _adapt(adapt_key, alone.model, center, scale, alone.parameters["columns"], warmup, bool(dense_mass))
    alone.parameters.update(tuned)
    starts = _pull_in(alone.model, dispersed_starts(model, start_key, chains), center)
    return Plan("nuts", arrange(alone, True) if vectorize else alone, starts, burn_in=max(warmup // 10, _LEAST_WARMUP))
