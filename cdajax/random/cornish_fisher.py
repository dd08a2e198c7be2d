"""Approximate Pólya-Gamma quantiles for large shapes, from the first six cumulants.

PG(h, c) is Σₖ 2 Gamma(h)/(π²(2k - 1)² + c²), so its n-th cumulant is h (n - 1)! 2ⁿ Σₖ (π²(2k - 1)² + c²)⁻ⁿ. The
Cornish-Fisher expansion through the sixth has an error of order (hg)^(-5/2), with g = √(π² + c²).
"""

import math

import jax.numpy as jnp
from jax import Array, lax

SERIES_TERMS = 16

FAR_TILT = 20.0
"""From here on the sums over k equal their integrals, up to a relative error of order exp(-|c|)."""


def approximate_quantile(normal: Array, shape: Array, tilt: Array) -> Array:
    """Map standard normal quantiles to those of PG(h, c), for h (`shape`) of 16 or more and any c (`tilt`)."""
    # PG(h, c) depends on c through c², so this floor changes nothing in float64. It avoids 0/0.
    tilt = jnp.maximum(jnp.abs(tilt), 1e-9)
    mean = 0.5 * shape * jnp.tanh(0.5 * tilt) / tilt
    variance, *higher = _relative_cumulants(tilt)
    # The coefficient of variation. Each cumulant above the second is standardised by one more power of it.
    spread = jnp.sqrt(variance) / jnp.sqrt(shape)
    standardised = [ratio * spread**power for power, ratio in enumerate(higher, start=1)]
    return mean + mean * (spread * _expansion(normal, *standardised))


def _relative_cumulants(tilt: Array) -> list[Array]:
    """Return κ₂/κ₁², then κₙ κ₁ⁿ⁻²/κ₂ⁿ⁻¹ for n = 3 to 6, at h = 1. None of these overflows at any c > 0."""
    near = jnp.minimum(tilt, FAR_TILT)
    mean = 0.5 * jnp.tanh(0.5 * near) / near

    def add_term(k: Array, sums: Array) -> Array:
        weight = 2 / (math.pi**2 * (2 * k + 1).astype(near.dtype) ** 2 + near**2)
        return sums + jnp.stack([weight**n for n in range(2, 7)])

    # Unrolled, this loop would compile to a kernel for each term.
    sums = lax.fori_loop(jnp.int32(0), jnp.int32(SERIES_TERMS), add_term, jnp.zeros((5, *near.shape), near.dtype))

    def cumulant(n: int) -> Array:
        # The terms left out, as an integral, with the first corrections for c and for the midpoint rule.
        edge = (2 * math.pi * SERIES_TERMS) ** 2 + (2 * n - 1) * (near**2 / (2 * n + 1) + math.pi**2 / 3)
        rest = SERIES_TERMS / (2 * n - 1) * 2**n / edge**n
        return math.factorial(n - 1) * (sums[n - 2] + rest)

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
