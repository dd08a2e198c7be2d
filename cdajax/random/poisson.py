"""Poisson counts without a loop, for a caller that is free to round its rate up."""

import math
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import pdtr

from cdajax.random.noise import open_uniform
from cdajax.runtime.arithmetic import stored
from cdajax.runtime.arrays import gather

RATES = 8 * 2 ** (np.arange(50) / 4)
_SIDE = 64
_WIDEST = 8.5  # in standard deviations


@cache
def _distribution_tables() -> tuple[np.ndarray, np.ndarray]:
    """Tabulate each rate's distribution function over a window that leaves out less than float64 can resolve."""
    lowest = np.maximum(np.floor(RATES - 10 * np.sqrt(RATES)), 0)
    table = pdtr(lowest[:, None] + np.arange(_SIDE**2), RATES[:, None])
    return lowest.astype(np.int32), table.reshape(len(RATES), _SIDE, _SIDE)


def _count(flags: Array) -> Array:
    """Add up a square number of flags as a square. XLA cuts a sum along more than 32 into three kernels."""
    return flags.reshape(math.isqrt(len(flags)), -1).sum(dtype=jnp.int32)


def poisson_at_least(key: Array, least_rate: Array) -> tuple[Array, Array]:
    """Return the first of `RATES` that reaches `least_rate` (or the last), and a Poisson count with that mean."""
    lowest, table = _distribution_tables()
    rates, fine = jnp.asarray(RATES, least_rate.dtype), jnp.asarray(table, least_rate.dtype)
    level = _count(rates[:-1] < least_rate)
    uniform = stored(open_uniform(key, (), least_rate.dtype))
    line = _count(jnp.asarray(table[:, :, -1], least_rate.dtype)[level] <= uniform)
    within = _count(fine[level, line] <= uniform)
    return rates[level], jnp.asarray(lowest)[level] + _SIDE * line + within


def room_for(rate: Any) -> Any:
    """Return a count that a Poisson with this mean exceeds with a chance that float64 cannot resolve."""
    return rate + _WIDEST * rate**0.5 + 2 * _WIDEST


def rates_within(capacity: int) -> np.ndarray:
    return RATES[room_for(RATES) <= capacity]


def poisson_places(key: Array, least_rate: Array, capacity: int) -> tuple[Array, Array]:
    """Do `poisson_at_least` among `rates_within`, but mark that many of `capacity` places, which takes no sum."""
    rates, dtype = rates_within(capacity), least_rate.dtype
    level = sum(((least_rate > rate).astype(jnp.int32) for rate in rates[:-1].tolist()), jnp.int32(0))
    chances = jnp.asarray(pdtr(np.arange(capacity), rates[:, None]), dtype)
    return gather(jnp.asarray(rates, dtype), level), gather(chances, level) <= open_uniform(key, (), dtype)
