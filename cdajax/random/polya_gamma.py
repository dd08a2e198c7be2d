"""Pólya-Gamma draws for any shape and tilt."""

import math
import operator
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from cdajax.errors import InputError
from cdajax.random.cornish_fisher import approximate_quantile
from cdajax.random.inverse_gaussian import tilted_inverse_gaussian
from cdajax.random.jumps import jump_sum
from cdajax.random.noise import box_muller, open_uniforms
from cdajax.random.streams import fast_key, substream
from cdajax.runtime.forks import check_not_forked
from cdajax.runtime.manual_axes import call_locally

EXACT_UP_TO = 16.0

BLOCK = 16_384
"""Longer arrays are drawn in blocks, which stay in cache and keep the count of candidate jumps within int32."""


def polya_gamma(
    key: Array, h: ArrayLike, c: ArrayLike, shape: Sequence[int] | int | None = None, dtype: DTypeLike | None = None
) -> Array:
    """Draw from the Pólya-Gamma distribution PG(h, c).

    Its Laplace transform is E exp(-tz) = (cosh(c/2) / cosh √(c²/4 + t/2))ʰ. Draws are exact for h ≤ 16, at a cost of
    O(1 + h). Above 16 they are approximate and take constant time: the distribution function is within 1e-5 of the
    true one for every c, and within 1e-6 from h = 100, apart from the rounding of the result.

    Parameters
    ----------
    key
        One random key, typed or legacy.
    h
        The shape parameter, h ≥ 0. Zero gives zero.
    c
        The tilt, any real number.
    shape
        The shape of the result, to which `h` and `c` must broadcast. By default, their broadcast shape.
    dtype
        A floating type, to which `h` and `c` are converted. By default float64 if JAX has 64-bit types on, and
        float32 if not.

    Returns
    -------
    Array
        Independent draws, with NaN wherever h is negative or either parameter is NaN or infinite.

    Raises
    ------
    InputError
        If the shapes do not broadcast, or a type is unsuitable.

    Examples
    --------
    >>> import jax
    >>> from cdajax.random import polya_gamma
    >>> z = polya_gamma(jax.random.key(0), 2.0, 0.0, shape=(100_000,))
    >>> round(float(z.mean()), 2)  # h/4
    0.5
    """
    check_not_forked()
    dtype = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise InputError(f"`dtype` is {dtype}, but Pólya-Gamma draws are real. Use float32 or float64.")
    if jnp.iscomplexobj(h) or jnp.iscomplexobj(c):
        raise InputError("`h` or `c` is complex. Pass real numbers.")
    working = jnp.float64 if dtype == jnp.float64 else jnp.float32
    h, c = jnp.asarray(h, working), jnp.asarray(c, working)
    return call_locally(partial(_draw, shape=_result_shape(h.shape, c.shape, shape)), key, h, c).astype(dtype)


def _result_shape(h: tuple[int, ...], c: tuple[int, ...], shape: Sequence[int] | int | None) -> tuple[int, ...]:
    """Return the shape of the draws, given those of h and c and the one asked for."""
    try:
        common = np.broadcast_shapes(h, c)
    except ValueError:
        raise InputError(f"`h` has shape {h} and `c` has shape {c}. Give them shapes that broadcast.") from None
    if shape is None:
        return common
    shape = tuple(map(operator.index, np.atleast_1d(shape)))
    fits = len(common) <= len(shape) and all(n in (1, m) for n, m in zip(common[::-1], shape[::-1], strict=False))
    if not fits or min(shape, default=0) < 0:
        raise InputError(f"`h` and `c` have shape {common}, which does not broadcast to `shape` {shape}. Omit `shape`.")
    return shape


@partial(jax.jit, static_argnames="shape")
def _draw(key: Array, h: Array, c: Array, shape: tuple[int, ...]) -> Array:
    key, size = fast_key(key), math.prod(shape)
    if size == 0:
        return jnp.zeros(shape, h.dtype)
    h, c = (jnp.broadcast_to(x, shape).ravel() for x in (h, c))
    if size <= BLOCK:
        return _draw_block(key, h, c).reshape(shape)
    blocks = math.ceil(size / BLOCK)
    h, c = (jnp.pad(x, (0, -size % blocks)).reshape(blocks, -1) for x in (h, c))
    draws = lax.map(lambda block: _draw_block(*block), (jax.random.split(key, blocks), h, c))
    return draws.ravel()[:size].reshape(shape)


def _draw_block(key: Array, h: Array, c: Array) -> Array:
    radial, angular, branch, count = open_uniforms(key, [h.size] * 4, h.dtype)
    normal = box_muller(radial, angular)

    valid = (h >= 0) & jnp.isfinite(h) & jnp.isfinite(c)
    large = valid & (h > EXACT_UP_TO)
    small_h = jnp.where(valid & ~large, h, 0)
    root = jnp.hypot(math.pi, jnp.where(valid, c, 0))
    draws = tilted_inverse_gaussian(normal, branch, small_h, root) + jump_sum(substream(key, 1), count, small_h, root)
    return _fill_large(jnp.where(valid, draws, jnp.nan), large, normal, h, c)


def _fill_large(draws: Array, large: Array, normal: Array, h: Array, c: Array) -> Array:
    """Overwrite the draws where h is large, in a loop of one trip or none: under vmap a cond would always run."""

    def fill(state: tuple[Array, Array]) -> tuple[Array, Array]:
        pending, draws = state
        # Every input depends on the loop's state, or the compiler would hoist part of the work out of the loop.
        quantile = approximate_quantile(*(jnp.where(pending, x, EXACT_UP_TO) for x in (normal, h, c)))
        return jnp.zeros_like(pending), jnp.where(pending, quantile, draws)

    return lax.while_loop(lambda state: jnp.any(state[0]), fill, (large, draws))[1]
