"""The normal latent of probit data augmentation."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc, ndtri
from jax.typing import ArrayLike

from cdajax.random.noise import open_uniform
from cdajax.random.streams import fast_key, substream

TAIL_FROM = 5.0
"""With the bound further out than this, inversion would find a small draw as the difference of two large numbers."""

MAX_ROUNDS = 32
"""A tail proposal fails with probability under 0.04, so all of them do with probability under 1e-44."""


@jax.jit
def positive_normal(key: Array, mean: ArrayLike) -> Array:
    """Draw from N(mean, 1) restricted to (0, ∞), elementwise and exactly.

    Parameters
    ----------
    key
        One random key, typed or legacy.
    mean
        The means before truncation, of any size and sign.

    Returns
    -------
    Array
        Positive draws with the shape and floating type of `mean`, and NaN where it is not finite.
    """
    mean = jnp.asarray(mean, jnp.result_type(mean, float))
    key = fast_key(key)
    finite = jnp.isfinite(mean)
    draws = mean - ndtri(open_uniform(key, mean.shape, mean.dtype) * 0.5 * erfc(-mean / math.sqrt(2)))
    draws = _fill_tail(substream(key, 1), draws, finite & (mean < -TAIL_FROM), -mean)
    # A draw within rounding of the bound must still fall on the right side of it.
    return jnp.where(finite, jnp.maximum(draws, jnp.finfo(mean.dtype).tiny), jnp.nan)


def _fill_tail(key: Array, draws: Array, far: Array, bound: Array) -> Array:
    """Overwrite the `far` draws by Marsaglia's rejection method, as distances beyond the bound a.

    It proposes √(a² + 2E) - a for an exponential E, and keeps a distance x with probability a/(a + x).
    """

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, pending, draws = state
        level, height = open_uniform(substream(key, rounds), (2, *bound.shape), bound.dtype)
        scaled = -2 * jnp.log(level) / bound
        distance = scaled / (1 + jnp.sqrt(1 + scaled / bound))
        rejected = height * (bound + distance) > bound
        return rounds + 1, pending & rejected, jnp.where(pending, distance, draws)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < MAX_ROUNDS) & jnp.any(state[1])

    return lax.while_loop(unfinished, propose, (jnp.int32(0), far, draws))[2]
