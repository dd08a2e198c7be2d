"""Stan's window adaptation of NUTS, from BlackJAX's parts. It takes a step at a time, so that it can be resumed."""

from collections.abc import Collection
from typing import Any, NamedTuple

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

_DEFAULT_STEPS = 500
# With fewer steps, the window that settles the step size is too short, and the chains barely move.
_LEAST_STEPS = 75

_start_averaging, _average, _averaged_step_size = dual_averaging_adaptation(0.8)


class _Carry(NamedTuple):
    state: Any
    averaging: Any
    mass: Any


def warmup_steps(warmup: int | None) -> int:
    return _DEFAULT_STEPS if warmup is None else max(warmup, _LEAST_STEPS)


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
    logdensity: Partial,
    key: Array,
    position: Any,
    num_steps: int,
    *,
    dense_mass: bool = False,
    visits: Collection[int] = (),
) -> tuple[dict[str, Any], dict[int, np.ndarray]]:
    """Return the parameters of `blackjax.nuts`, and the position after each step whose number is in `visits`."""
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
