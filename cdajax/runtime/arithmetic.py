"""Elementwise functions written so that XLA's CPU compiler makes fast loops of them.

Its float64 logarithm and sine call the C library one element at a time, which also keeps the arithmetic around them
from being vectorised. These are exact to rounding too, and several times faster.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cdajax.runtime.platforms import on_accelerator

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_ARCTANH = [1 / (2 * k + 1) for k in range(17)]
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Return Σ coefficients[k]·xᵏ, as straight-line code."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def sine(x: Array) -> Array:
    """Return sin(x) for |x| ≤ π/2."""
    return x * polynomial(_SINE, x * x)


def log(x: Array) -> Array:
    """Return log(x) for positive, normal x, as e·log 2 + 2 arctanh((m − 1)/(m + 1)) with x = m·2ᵉ and m near 1."""
    if x.dtype != jnp.float64 or on_accelerator():
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), x.dtype)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent.astype(x.dtype) * math.log(2) + 2 * ratio * polynomial(_ARCTANH[:10], ratio * ratio)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """Return log(1 + x) for 0 ≤ x ≤ 1, as 2 arctanh(x/(2 + x))."""
    ratio = x / (1 + x / 2)
    return ratio * polynomial(_ARCTANH if x.dtype == jnp.float64 else _ARCTANH[:7], ratio * ratio / 4)


log1p.defjvps(lambda change, _, x: change / (1 + x))


def inverse_root(x: Array) -> Array:
    """Return 1/√x. XLA would turn that form into its own function, which in float64 is vectorised only with AVX-512."""
    return jnp.sqrt(1 / x)


def stored(x: Array) -> Array:
    """Return `x`, computed once.

    XLA copies a chain of cheap operations, however long, into every loop that reads its result. An optimization
    barrier does not stop that on a CPU, but a division does. An infinite `x` can come back as NaN.
    """
    if on_accelerator():
        return x
    if jnp.issubdtype(x.dtype, jnp.integer):
        return lax.div(x, ((x | 1) != 0).astype(x.dtype))
    return x / (0 * x + 1)
