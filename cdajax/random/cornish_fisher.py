"""Approximate Pólya-Gamma quantiles for large shapes, from the first six cumulants.

PG(h, c) is Σₖ 2 Gamma(h)/(π²(2k - 1)² + c²), so its n-th cumulant is h (n - 1)! 2ⁿ Σₖ (π²(2k - 1)² + c²)⁻ⁿ. The
Cornish-Fisher expansion through the sixth has an error of order (hg)^(-5/2), with g = √(π² + c²).
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import factorial, zeta

from cdajax.runtime.arithmetic import inverse_root, polynomial, stored

# The closed forms cancel at small tilts.
_SERIES_BELOW, _SERIES_TERMS = 1.0, 12

FAR_TILT = 20.0
"""From here on the sums over k equal their integrals, up to a relative error of order exp(-|c|)."""


def approximate_quantile(normal: Array, shape: Array, tilt: Array) -> Array:
    """Map standard normal quantiles to those of PG(h, c), for h (`shape`) of 16 or more and any c (`tilt`)."""
    # PG(h, c) depends on c through c², so this floor changes nothing in float64. It avoids 0/0.
    tilt = jnp.maximum(jnp.abs(tilt), 1e-9)
    mean = 0.5 * shape * jnp.tanh(0.5 * tilt) / tilt
    variance, *higher = _relative_cumulants(tilt)
    # The coefficient of variation. Each cumulant above the second is standardised by one more power of it.
    spread = jnp.sqrt(variance) * inverse_root(shape)
    standardised = [ratio * spread**power for power, ratio in enumerate(higher, start=1)]
    return mean + mean * (spread * _expansion(normal, *standardised))


@cache
def _closed_form(n: int) -> np.ndarray:
    """Return the coefficients of c⁻ʲ·tanh(c/2)ⁱ in κₙ at [j, i], from κ₁ = tanh(c/2)/2c and κₙ₊₁ = −κₙ′/c."""
    table = np.zeros((2 * n, n + 1))
    if n == 1:
        table[1, 1] = 0.5
        return table
    for (j, i), value in np.ndenumerate(_closed_form(n - 1)):
        table[j + 2, i] += j * value
        table[j + 1, i - 1] -= i * value / 2
        table[j + 1, i + 1] += i * value / 2
    return table


def _power_series(n: int) -> list[float]:
    """Return the coefficients of κₙ in c², which converge as (c/π)²ᵐ."""
    m = np.arange(_SERIES_TERMS)
    odd_sums = (1 - 4.0 ** -(n + m)) * zeta(2 * (n + m)) / np.pi ** (2 * (n + m))
    return ((-1) ** m * 2**n * factorial(n + m - 1) / factorial(m) * odd_sums).tolist()


def _relative_cumulants(tilt: Array) -> list[Array]:
    """Return κ₂/κ₁², then κₙ κ₁ⁿ⁻²/κ₂ⁿ⁻¹ for n = 3 to 6, at h = 1. None of these overflows at any c > 0."""
    near = jnp.minimum(tilt, FAR_TILT)
    tanh, inverse = stored(jnp.tanh(0.5 * near)), 1 / near
    mean = 0.5 * tanh * inverse

    def cumulant(n: int) -> Array:
        closed = polynomial([polynomial(row, tanh) for row in _closed_form(n)[n:].tolist()], inverse) * inverse**n
        return stored(jnp.where(near < _SERIES_BELOW, polynomial(_power_series(n), near**2), closed))

    variance = cumulant(2)
    summed = [variance / mean**2] + [cumulant(n) / variance * (mean / variance) ** (n - 2) for n in range(3, 7)]
    inverse_gaussian: list[Array | float] = [2 / tilt, 3.0, 15.0, 105.0, 945.0]
    return [jnp.where(tilt < FAR_TILT, exact, limit) for exact, limit in zip(summed, inverse_gaussian, strict=True)]


def _expansion(z: Array, k3: Array, k4: Array, k5: Array, k6: Array) -> Array:
    """Return the quantile of a law with mean 0, variance 1 and cumulants k3 to k6, at the normal quantile z."""
    s = z * z
    first = k3 * (s - 1) / 6
    second = z * (k4 * (s - 3) / 24 - k3**2 * (2 * s - 5) / 36)
    third = k5 * ((s - 6) * s + 3) / 120 - k3 * k4 * ((s - 5) * s + 2) / 24 + k3**3 * ((12 * s - 53) * s + 17) / 324
    fourth = z * (
        k6 * ((s - 10) * s + 15) / 720
        - k3 * k5 * ((2 * s - 17) * s + 21) / 180
        - k4**2 * ((3 * s - 24) * s + 29) / 384
        + k3**2 * k4 * ((14 * s - 103) * s + 107) / 288
        - k3**4 * ((252 * s - 1688) * s + 1511) / 7776
    )
    return z + first + second + third + fourth
