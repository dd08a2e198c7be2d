"""Warm-up for NUTS on mixed models: choose the form and the coordinates, then adapt on one chain."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from cdajax.adaptation.mixed import dispersed_starts
from cdajax.adaptation.plan import Plan
from cdajax.adaptation.window import adapt_nuts, warmup_steps
from cdajax.kernels.chains import Sampler
from cdajax.kernels.mixed import nuts
from cdajax.kernels.mixed.nuts import Block, Coordinates
from cdajax.models.mixed import Mixed
from cdajax.models.mixed_approximation import Approximation
from cdajax.models.regression import Position
from cdajax.random.streams import split_on_host


def _suits_centring(fit: Approximation, k: int) -> bool:
    """Say whether the effects hold log σ less tightly than their ratios to σ would: 2 a level, against Σ f″u²."""
    information = np.maximum(1 / fit.variances[k] - np.exp(-2 * fit.log_sds[k]), 0)
    return bool(np.mean(information * (fit.means[k] ** 2 + fit.variances[k])) > 2)


def find_coordinates(model: Mixed, centered: bool | None) -> Coordinates:
    """Whiten by the model's approximation. A centred intercept term absorbs the columns that are constant in it."""
    fit, design = model.approximation, np.asarray(model.fixed.rows.design)
    free = list(range(design.shape[1]))
    means, spreads, absorbed = [], [], []
    for k, term in enumerate(model.terms):
        mean, spread, block = fit.means[k], np.sqrt(fit.variances[k]), None
        if _suits_centring(fit, k) if centered is None else centered:
            found = {j: term.level_values(design[:, j]) for j in free if term.covariate is None}
            taken = {j: values for j, values in found.items() if values is not None}
            block = Block(
                np.array(list(taken), np.int32), np.column_stack([np.empty((term.count, 0)), *taken.values()])
            )
            mean = mean + block.values @ fit.theta[block.columns]
            free = [j for j in free if j not in taken]
        else:
            mean, spread = mean / np.exp(fit.log_sds[k]), spread / np.exp(fit.log_sds[k])
        means.append(mean)
        spreads.append(spread)
        absorbed.append(block)
    center, scale = np.concatenate([fit.theta, fit.log_sds]), fit.joint_scale()
    rest = Block(np.array(free, np.int32), np.ascontiguousarray(design[:, free]))
    head: tuple[Any, Any, Any] = center, scale, np.linalg.inv(scale)
    return Coordinates(*head, tuple(means), tuple(spreads), tuple(absorbed), rest)


@jax.jit
def _join(model: Mixed, coordinates: Coordinates, position: Position) -> Array:
    return coordinates.join(model.flatten(position))


def plan_mixed_nuts(
    model: Mixed, key: Array, chains: int, warmup: int | None = None, *, centered: bool | None = None
) -> Plan:
    """Adapt one chain for `warmup` steps; then every chain starts afresh, and discards a fifth as many.

    `centered` sets the form of every term. By default each gets the one that its data favour.
    """
    warmup = warmup_steps(warmup)
    tuning_key, start_key = split_on_host(key)
    on_device, coordinates = jax.device_put((model, find_coordinates(model, centered)))
    start = _join(on_device, coordinates, model.initial_position())
    logdensity = Partial(Coordinates.logdensity, coordinates, on_device)
    parameters, _ = adapt_nuts(logdensity, tuning_key, start, warmup, step_size=len(start) ** -0.25)
    # Under `vmap` every chain waits for the longest trajectory, which pays only if they share a wide design.
    vectorize = jax.default_backend() != "cpu" or len(model.names) >= 32
    sampler = Sampler(nuts.as_top_level_api, on_device, parameters | {"coordinates": coordinates}, vectorize=vectorize)
    forms = zip(model.terms, coordinates.absorbed, strict=True)
    notes = {"centered": ", ".join(term.name for term, block in forms if block is not None)}
    return Plan(
        "nuts", sampler, dispersed_starts(model, model.approximation, start_key, chains), warmup // 5, notes=notes
    )
