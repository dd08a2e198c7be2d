"""The compound Poisson sum that turns an inverse Gaussian draw into an exact Pólya-Gamma draw.

With g = √(π² + c²) and ϑ(x) = Σₙ (-1)ⁿ exp(-n²/2x) over all integers n, the Lévy density of PG(h, c) is that of the
inverse Gaussian, h exp(-g²x/2) / √(8πx³), times 1 + excess(x), where excess(x) = ϑ(x) exp(π²x/2) - 1. Since
0 ≤ excess(x) ≤ Cx, the extra jumps are a thinning of Poisson(Ch/2g) candidates, each a squared normal over g².
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from cdajax.random.noise import box_muller, open_uniforms
from cdajax.random.streams import substream

ENVELOPE = 6.33
"""C. The supremum of excess(x)/x is 6.3124."""

MAX_CANDIDATES = 80
"""Bounds the loops. At h = 16 the count that the most extreme float64 uniform gives is about 60."""


def jump_sum(key: Array, uniform: Array, shape: Array, root: Array) -> Array:
    """Draw the sum of the jumps for vectors of h (`shape`, from 0 to 16) and g (`root`).

    `uniform`, on (0, 1), sets each element's count of candidates, and `key` gives their sizes and fates.

    The candidates of all elements stand in one queue, which is served a batch at a time. The work therefore follows
    the sum of the counts and not their maximum, and is nil where no element has a candidate.
    """
    size, dtype = shape.size, shape.dtype
    batch = max(size // 4, min(size, 64))
    counts = poisson_quantile(uniform, 0.5 * ENVELOPE * shape / root)
    ends = jnp.cumsum(counts, dtype=jnp.int32)

    def serve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        start, total = state
        # A candidate's owner is the number of elements that end at or before it: `size` beyond the queue's end.
        endings = jnp.zeros(batch, jnp.int32).at[jnp.maximum(ends - start, 0)].add(1, mode="drop")
        owner = jnp.cumsum(endings, dtype=jnp.int32)
        radial, angular, height = open_uniforms(substream(key, start), [batch] * 3, dtype)
        jump = jnp.square(box_muller(radial, angular) / root.at[owner].get(mode="clip"))
        kept = height * ENVELOPE * jump < excess(jump)
        return start + batch, total.at[owner].add(jnp.where(kept, jump, 0), mode="drop")

    return lax.while_loop(lambda state: state[0] < ends[-1], serve, (jnp.int32(0), jnp.zeros_like(shape)))[1]


def excess(x: Array) -> Array:
    """Return ϑ(x) exp(π²x/2) - 1, from ϑ's series below 0.2 and its Jacobi transform above, omitting under 1e-16."""
    near = x < 0.2
    q = jnp.exp(jnp.where(near, -0.5 / x, -4 * math.pi**2 * x))
    deficit = 2 * (q - q**4 + q**9)
    series = jnp.expm1(0.5 * math.pi**2 * x) * (1 - deficit) - deficit
    return jnp.where(near, series, jnp.sqrt(8 * math.pi * x) * (1 + q + q**3) - 1)


def poisson_quantile(level: Array, rate: Array) -> Array:
    """Return the largest k with P(Poisson(rate) ≥ k) > level, or zero, for a level in (0, 1).

    Working from the upper tail keeps tiny rates accurate.
    """
    State = tuple[Array, Array, Array, Array]

    def reaches(k: Array, mass: Array, tail: Array) -> Array:
        # Rounding in the running tail can leave it above a small level for ever. A geometric bound on the true tail,
        # mass·(k + 1)/(k + 1 - rate), has no such residue.
        return (level < tail) & (level * (k + 1 - rate) < mass * (k + 1))

    def unfinished(state: State) -> Array:
        k, mass, tail, _ = state
        return (k <= MAX_CANDIDATES) & jnp.any(reaches(k, mass, tail))

    def advance(state: State) -> State:
        k, mass, tail, count = state
        return k + 1, mass * rate / (k + 1), tail - mass, count + reaches(k, mass, tail)

    first = (jnp.ones((), rate.dtype), rate * jnp.exp(-rate), -jnp.expm1(-rate), jnp.zeros(rate.shape, jnp.int32))
    return lax.while_loop(unfinished, advance, first)[3]
