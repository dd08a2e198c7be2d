"""Warm-up for NUTS: coordinates from the model's approximation, then one window adaptation that all chains share."""

import math
from collections.abc import Collection
from typing import Annotated, Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.adaptation.window_adaptation import build_schedule
from jax import Array, lax
from jax.tree_util import Partial

from cdajax.adaptation.journal import resumable_loop
from cdajax.adaptation.plan import Plan
from cdajax.errors import InputError
from cdajax.kernels import nuts
from cdajax.kernels.chains import Sampler
from cdajax.kernels.nuts import Absorbed, Coordinates, Tied
from cdajax.models import Approximation, Model, Position
from cdajax.options import SWITCH
from cdajax.runtime.arrays import host_blocks
from cdajax.terms import Design, Levels, map_rows

_LEAST_BURN_IN = 20
_DRAWS = 64
_START_SPACING = 17
_CACHED_ENTRIES = 2_000_000
_MOST_DENSE_UNKNOWNS = 5000
_DEFAULT_STEPS = 500
# With fewer steps, the window that settles the step size is too short, and the chains barely move.
_LEAST_STEPS = 75

_start_averaging, _average, _averaged_step_size = dual_averaging_adaptation(0.8)


class _Carry(NamedTuple):
    state: Any
    averaging: Any
    mass: Any


def _without_weak_types(carry: _Carry) -> _Carry:
    """Give every step the same types, so that one compiled program serves them all."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), carry)


@jax.jit(static_argnums=3)
def _start(logdensity: Partial, position: Array, step_size: float, is_diagonal: bool) -> _Carry:
    mass = mass_matrix_adaptation(is_diagonal)[0](len(position))
    return _without_weak_types(_Carry(blackjax.nuts.init(position, logdensity), _start_averaging(step_size), mass))


@jax.jit
def _step(logdensity: Partial, key: Array, number: int, is_slow: bool, ends_window: bool, carry: _Carry) -> _Carry:
    state, averaging, mass = carry
    _, observe, conclude = mass_matrix_adaptation(mass.inverse_mass_matrix.ndim == 1)
    nuts = blackjax.nuts(logdensity, jnp.exp(averaging.log_step_size), mass.inverse_mass_matrix)
    state, info = nuts.step(jax.random.fold_in(key, number), state)
    averaging = _average(averaging, info.acceptance_rate)
    mass = lax.cond(is_slow, lambda: observe(mass, state.position), lambda: mass)
    afresh = _Carry(state, _start_averaging(_averaged_step_size(averaging)), conclude(mass))
    chosen = jax.tree.map(lambda new, old: jnp.where(ends_window, new, old), afresh, _Carry(state, averaging, mass))
    return _without_weak_types(chosen)


def adapt_nuts(
    logdensity: Partial, key: Array, position: Any, num_steps: int, *, dense_mass: bool, visits: Collection[int]
) -> tuple[dict[str, Any], dict[int, np.ndarray]]:
    """Return the parameters of `blackjax.nuts`, and the position after each step whose number is in `visits`.

    This is Stan's window adaptation, from BlackJAX's parts. It takes a step at a time, so that it can be resumed.
    """
    schedule = np.asarray(build_schedule(num_steps), bool)
    leaves, structure = jax.tree.flatten(_start(logdensity, position, len(position) ** -0.25, not dense_mass))

    def one_step(number: int, progress: Any) -> Any:
        carry = _step(logdensity, key, number, *schedule[number], jax.tree.unflatten(structure, progress[0]))
        position = np.asarray(carry.state.position)  # which waits for the step, so that Ctrl-C is heard
        return jax.tree.leaves(carry), [*progress[1], position] if number in visits else progress[1]

    leaves, visited = resumable_loop("window", num_steps, one_step, (leaves, []))
    _, averaging, mass = jax.device_get(jax.tree.unflatten(structure, leaves))
    parameters = {"step_size": np.exp(averaging.log_step_size_avg), "inverse_mass_matrix": mass.inverse_mass_matrix}
    return parameters, dict(zip(sorted(visits), visited, strict=True))


def _suits_centring(means: np.ndarray, variances: np.ndarray, log_sd: float) -> bool:
    """Say whether the effects hold log σ less tightly than their ratios to σ would: 2 a level, against Σ f″u²."""
    information = np.maximum(1 / variances - np.exp(-2 * log_sd), 0)
    return bool(np.mean(information * (means**2 + variances)) > 2)


def _tied(model: Model, fit: Approximation, centered: bool | None) -> tuple[Tied, ...]:
    if not model.structures:
        return ()
    draws = fit.blocks.place(np.random.default_rng(0).standard_normal((_DRAWS, len(fit.blocks.center))))[0]
    of_groups, tied = np.split(draws, np.cumsum([model.width, *map(len, fit.means)])[:-1], axis=1)[1:], []
    for prior in jax.device_get(model).effect_priors[: len(model.structures)]:
        structure, hypers = prior.structure.prepared(), fit.hypers[prior.hypers]
        mean = structure.whiten(prior.effects(fit.means), hypers)
        spread = np.sqrt(
            np.mean([(structure.whiten(each, hypers) - mean) ** 2 for each in prior.effects(of_groups)], 0)
        )
        # Centred, a horseshoe's thousands of effects would each be in a funnel of their own.
        is_centred = _suits_centring(mean, spread**2, 0.0) and len(hypers) < len(mean) if centered is None else centered
        tied.append(Tied(structure, mean, spread, hypers if is_centred else None))
    return tuple(tied)


def _absorbable(design: Design, term: Levels | None, is_free: np.ndarray) -> Absorbed:
    """Return the free columns that are constant within each level of an intercept term."""
    if term is None or term.covariate is not None:
        return Absorbed(np.zeros(0, np.int32), np.zeros((0, 0)))
    index = term.on_host()[0]
    values, is_constant = design[np.unique(index, return_index=True)[1]].dense(), is_free.copy()
    for block in host_blocks(design):
        is_constant &= (design[block].dense() == values[index[block]]).all(axis=0)
    return Absorbed(np.flatnonzero(is_constant).astype(np.int32), np.ascontiguousarray(values[:, is_constant]))


def find_coordinates(model: Model, centered: bool | None) -> Coordinates:
    """Whiten by the model's approximation. A centred intercept term absorbs the columns that are constant in it."""
    fit, is_free = model.approximation, np.ones(model.width, bool)
    means, spreads, absorbed = ([None] * len(model.groups) for _ in range(3))  # type: list[Any], list[Any], list[Any]
    for _, (k,), (place,) in model.effect_priors[len(model.structures) :]:
        means[k], spreads[k], log_sd = fit.means[k], np.sqrt(fit.variances[k]), fit.log_sds[place]
        if _suits_centring(means[k], fit.variances[k], log_sd) if centered is None else centered:
            absorbed[k] = block = _absorbable(model.rows.design, model.groups[k].partition(), is_free)
            means[k], is_free[block.columns] = means[k] + block.times(fit.theta), False
        else:
            means[k], spreads[k] = means[k] / np.exp(log_sd), spreads[k] / np.exp(log_sd)
    center, scale = np.concatenate([fit.theta, fit.log_sds]), fit.joint_scale()
    by_term = tuple(means), tuple(spreads), tuple(absorbed), is_free if is_free.any() else None
    shapes: tuple[Any, Any] = (fit.shapes, fit.shape_errors) if len(fit.shapes) else (None, None)
    return Coordinates(center, scale, np.linalg.inv(scale), *by_term, *shapes, _tied(model, fit, centered))


@jax.jit
def _join(model: Model, coordinates: Coordinates, position: Position) -> Array:
    return coordinates.join(model, model.flatten(position))


def plan_nuts(
    model: Model,
    key: Array,
    chains: int,
    warmup: int | None,
    *,
    dense_mass: Annotated[bool, SWITCH] = False,
    vectorize: Annotated[bool | None, SWITCH] = None,
    centered: Annotated[bool | None, SWITCH] = None,
) -> Plan:
    """Tune NUTS. `centered` sets the form of every group term; by default each gets the one that its data favour."""
    warmup = _DEFAULT_STEPS if warmup is None else max(warmup, _LEAST_STEPS)
    entries = math.prod(model.rows.design.shape)
    if vectorize is None:
        # Under `vmap` every chain waits for the longest trajectory, which on a CPU pays only if they share long passes.
        is_shared = model.width >= 32 if model.groups else entries > _CACHED_ENTRIES
        vectorize = jax.default_backend() != "cpu" or is_shared
    on_host = find_coordinates(model, centered)
    data, coordinates = jax.device_put((model.bare(), on_host))
    columns = None if model.groups or entries > 20 * _CACHED_ENTRIES else map_rows(jnp.transpose, data.rows.design)
    start = _join(data, coordinates, model.initial_position())
    if dense_mass and len(start) > _MOST_DENSE_UNKNOWNS:
        raise InputError(f"A dense mass matrix is too large for {len(start):,} unknowns. Leave `dense_mass` out.")

    # Chains start from well-spaced warm-up draws. A draw from the approximation can land on a cliff of the posterior,
    # where every trajectory diverges and the chain never leaves.
    steps = (warmup - 1 - _START_SPACING * np.arange(chains) % (warmup * 3 // 4)).tolist()
    logdensity = Partial(nuts.logdensity, data, coordinates, columns)
    tuned, visited = adapt_nuts(logdensity, key, start, warmup, dense_mass=dense_mass, visits=set(steps))
    starts = jax.tree.map(lambda *leaves: np.stack(leaves), *(on_host.split(model, visited[step])[0] for step in steps))
    parameters = tuned | {"coordinates": coordinates, "columns": None if vectorize else columns}
    sampler = Sampler(nuts.as_top_level_api, data, parameters, vectorize=vectorize)
    names = [term.name for term, block in zip(model.groups, on_host.absorbed, strict=True) if block is not None]
    names += [name for each in on_host.tied if each.fixed is not None for name in each.structure.terms]
    notes = {"centered": ", ".join(names)} if model.groups else {}
    return Plan("nuts", sampler, model.unflatten(starts), max(warmup // 10, _LEAST_BURN_IN), notes=notes)
