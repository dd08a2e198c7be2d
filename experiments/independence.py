"""An independence sampler from a Student-t Laplace approximation: the cheapest thing that works on easy problems."""

import time
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

_DEGREES_OF_FREEDOM = 10


def run(model: Any, chains: int, draws: int, warmup: int, seed: int) -> tuple[np.ndarray, float, float]:
    """Return the draws (chain, draw, parameter), the acceptance rate, and the seconds spent sampling."""
    with jax.enable_x64(True):
        mode, unravel = ravel_pytree(model.initial_position())
        data = jax.device_put(model)
        hessian = jax.jit(jax.hessian(lambda flat, data: -data.logdensity_fn(unravel(flat))))(mode, data)
        scale, width = np.linalg.inv(np.linalg.cholesky(hessian)).T, len(mode)

        def propose(key: Array) -> Array:
            normals = jax.random.normal(key, (width + _DEGREES_OF_FREEDOM,))
            return normals[:width] / jnp.sqrt(jnp.mean(normals[width:] ** 2))

        def proposal_logdensity(_: Any, to: Any) -> Array:
            return -(width + _DEGREES_OF_FREEDOM) / 2 * jnp.log1p(to.position @ to.position / _DEGREES_OF_FREEDOM)

        @jax.jit
        def advance(data: Any, key: Array, start: Array, count: int) -> tuple[Array, Array, Array]:
            algorithm = blackjax.irmh(
                lambda u: data.logdensity_fn(unravel(mode + scale @ u)), propose, proposal_logdensity
            )

            def step(index: Array, carry: tuple) -> tuple:
                keys = jax.random.split(jax.random.fold_in(key, index), chains)
                states, info = jax.vmap(algorithm.step)(keys, carry[0])
                return states, carry[1].at[index % draws].set(states.position), carry[2] + info.acceptance_rate.mean()

            carry = jax.vmap(algorithm.init)(start), jnp.zeros((draws, chains, width)), 0.0
            states, kept, accepted = jax.lax.fori_loop(0, count, step, carry)
            return states.position, kept, accepted / count

        warm_key, key = jax.random.split(jax.random.key(seed, impl="philox4x32"))
        start = advance(data, warm_key, jnp.zeros((chains, width)), warmup)[0].block_until_ready()
        started = time.perf_counter()
        _, kept, acceptance = jax.block_until_ready(advance(data, key, start, draws))
        seconds = time.perf_counter() - started
        return np.asarray(mode + kept @ scale.T).swapaxes(0, 1), float(acceptance), seconds
