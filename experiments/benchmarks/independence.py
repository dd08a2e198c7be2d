"""An independence sampler from a Student-t Laplace approximation: the cheapest thing that works on easy problems."""

from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import Array
from jax.flatten_util import ravel_pytree

_DEGREES_OF_FREEDOM = 10


def independence(model: Any) -> SamplingAlgorithm:
    """Return the sampler for `model`. The function itself is an entry for `cdajax.compare`."""
    mode, unravel = ravel_pytree(model.initial_position())
    data = jax.device_put(model)
    hessian = jax.jit(jax.hessian(lambda flat, data: -data.logdensity_fn(unravel(flat))))(mode, data)
    whiten, width = np.linalg.cholesky(hessian).T, len(mode)
    scale = np.linalg.inv(whiten)

    def propose(key: Array) -> Any:
        normals = jax.random.normal(key, (width + _DEGREES_OF_FREEDOM,))
        return unravel(mode + scale @ normals[:width] / jnp.sqrt(jnp.mean(normals[width:] ** 2)))

    def proposal_logdensity(_: Any, to: Any) -> Array:
        whitened = whiten @ (ravel_pytree(to.position)[0] - mode)
        return -(width + _DEGREES_OF_FREEDOM) / 2 * jnp.log1p(whitened @ whitened / _DEGREES_OF_FREEDOM)

    return blackjax.irmh(data.logdensity_fn, propose, proposal_logdensity)
