"""The inverse Gaussian latent, which is also the leading part of a Pólya-Gamma draw."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def tilt_root(tilt: Array) -> Array:
    return jnp.sqrt(math.pi**2 + tilt**2)


def tilted_inverse_gaussian(normal: ArrayLike, uniform: ArrayLike, shape: ArrayLike, root: ArrayLike) -> Array:
    """Turn noise into inverse Gaussian draws with mean h/2g and shape parameter h²/4, elementwise.

    This is the transform of Michael, Schucany and Haas, written without a difference or a square of h, so that it
    keeps its relative accuracy from h = 1e-12 to 1e15 in float32.

    Parameters
    ----------
    normal
        Standard normal noise.
    uniform
        Uniform noise on [0, 1), independent of `normal`.
    shape
        h ≥ 0. Zero gives zero.
    root
        g > 0, which for a tilt c is √(π² + c²).

    Returns
    -------
    Array
        The draws, with the broadcast shape of the arguments.
    """
    mean = 0.5 * jnp.asarray(shape) / root
    t = 0.5 * jnp.square(normal) / shape / root
    # The two solutions are mean/ratio and mean·ratio. The square roots are separate because t² can overflow.
    ratio = 1 + 2 * (t + jnp.sqrt(t) * jnp.sqrt(1 + t))
    # The larger has probability 1/(1 + ratio), which can be far below the spacing of the uniforms. Testing
    # 1 - uniform, which is never zero, rounds that probability down and not up to a whole spacing.
    larger = (1 - jnp.asarray(uniform)) * (1 + ratio) < 1
    return jnp.where(mean == 0, 0, jnp.where(larger, mean * ratio, mean / ratio))
