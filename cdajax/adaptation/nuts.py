"""Warm-up for NUTS: whitening at the mode, then one window adaptation that all chains share."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.base import get_filter_adapt_info_fn
from jax import Array

from cdajax.adaptation.plan import Plan
from cdajax.kernels import nuts
from cdajax.kernels.chains import Sampler
from cdajax.models.regression import Position, Regression

_DEFAULT_WARMUP = 500
# With fewer steps, the window that settles the step size is too short, and the chains barely move.
_LEAST_WARMUP = 75
_LEAST_BURN_IN = 20
_START_SPACING = 17
_CACHED_ENTRIES = 2_000_000


def warmup_steps(warmup: int | None) -> int:
    return _DEFAULT_WARMUP if warmup is None else max(warmup, _LEAST_WARMUP)


@jax.jit(static_argnums=(5, 6))
def _adapt(
    key: Array, model: Regression, center: Array, scale: Array, columns: Array | None, num_steps: int, dense_mass: bool
) -> tuple[dict[str, Array], Position]:
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        nuts.whitened_logdensity(model, center, scale, columns),
        is_mass_matrix_diagonal=not dense_mass,
        adaptation_info_fn=get_filter_adapt_info_fn(state_keys={"position"}),
    )
    (_, parameters), info = adaptation.run(key, jnp.zeros_like(center), num_steps)
    return parameters, jax.vmap(lambda whitened: model.unflatten(center + scale @ whitened))(info.state.position)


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
    warmup = warmup_steps(warmup)
    if vectorize is None:
        vectorize = jax.default_backend() != "cpu" or np.size(model.rows.design) > _CACHED_ENTRIES
    center, scale = model.laplace
    alone = arrange(Sampler(nuts.as_top_level_api, jax.device_put(model), {"center": center, "scale": scale}), False)
    tuned, visited = _adapt(key, alone.model, center, scale, alone.parameters["columns"], warmup, bool(dense_mass))
    alone.parameters.update(tuned)
    # Chains start from well-spaced warm-up draws. A draw from the Laplace approximation can land on a cliff of the
    # posterior, where every trajectory diverges and the chain never leaves.
    steps = warmup - 1 - _START_SPACING * np.arange(chains) % (warmup * 3 // 4)
    starts = jax.tree.map(lambda positions: np.asarray(positions)[steps], visited)
    return Plan("nuts", arrange(alone, True) if vectorize else alone, starts, burn_in=max(warmup // 10, _LEAST_BURN_IN))
