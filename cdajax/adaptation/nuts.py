"""Warm-up for NUTS: whitening at the mode, then one window adaptation that all chains share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from cdajax.adaptation.plan import Plan, positions_at
from cdajax.adaptation.window import adapt_nuts, warmup_steps
from cdajax.kernels import nuts
from cdajax.kernels.chains import Sampler
from cdajax.models.regression import Regression

_LEAST_BURN_IN = 20
_START_SPACING = 17
_CACHED_ENTRIES = 2_000_000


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
    # Chains start from well-spaced warm-up draws. A draw from the Laplace approximation can land on a cliff of the
    # posterior, where every trajectory diverges and the chain never leaves.
    steps = (warmup - 1 - _START_SPACING * np.arange(chains) % (warmup * 3 // 4)).tolist()
    logdensity = Partial(nuts.whitened_logdensity, alone.model, center, scale, alone.parameters["columns"])
    tuned, visited = adapt_nuts(logdensity, key, 0 * center, warmup, dense_mass=dense_mass, visits=set(steps))
    alone.parameters.update(tuned)
    starts = positions_at(model, center + np.array([visited[step] for step in steps]) @ scale.T)
    return Plan("nuts", arrange(alone, True) if vectorize else alone, starts, burn_in=max(warmup // 10, _LEAST_BURN_IN))
