"""A user's algorithm, made ready: built once, tried in each precision, and identified by what it computes."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import Array, lax
from jax.extend.core import Literal

from cdajax.adaptation.supplied import Supplied, adapt_interface, build_algorithm
from cdajax.comparing.stopwatch import Stopwatch, stopwatch
from cdajax.errors import InputError
from cdajax.models import Model
from cdajax.runtime.precision import in_precision
from cdajax.sampling.checkpoints.identity import digest
from cdajax.sampling.settings import default_dtype


def _constants(traced: Any) -> Iterator[Any]:
    """Yield the arrays of a jaxpr and of those within it. A lowered program's text may show only their shapes."""
    yield from getattr(traced, "consts", ())
    jaxpr = getattr(traced, "jaxpr", traced)
    atoms = [atom for equation in jaxpr.eqns for atom in equation.invars] + list(jaxpr.outvars)
    yield from (atom.val for atom in atoms if isinstance(atom, Literal))
    for value in jax.tree.leaves([equation.params for equation in jaxpr.eqns]):
        if hasattr(value, "eqns"):
            yield from _constants(value)


def _as_numbers(constant: Any) -> np.ndarray:
    is_key = isinstance(constant, Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant)


def _one_step(model: Model, algorithm: Any, key: Array, position: Any) -> Any:
    algorithm = adapt_interface(model, jnp.uint32(0), algorithm)
    state = algorithm.init(position)
    reached = getattr(state, "position", None)
    if not isinstance(reached, dict) or reached.keys() != position.keys():
        raise InputError("The algorithm's state needs a `position` like `model.initial_position()`.")
    return lax.scan(lambda state, key: algorithm.step(key, state), state, key[None])


def _identify(model: Model, algorithm: SamplingAlgorithm, dtype: str) -> str:
    """Return a digest of one step's operations and constants. It raises if the step cannot run in `dtype`."""
    position = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), model.initial_position())
    inputs = jax.eval_shape(jax.random.key, 0), position
    traced = jax.make_jaxpr(partial(_one_step, model, algorithm))(*inputs)
    lowered = jax.jit(partial(jax.core.eval_jaxpr, traced.jaxpr)).lower(traced.consts, *jax.tree.leaves(inputs))
    return digest([_as_numbers(constant) for constant in _constants(traced)], lowered.as_text())


class Program(NamedTuple):
    """Any change of a step size or the like alters `identity`. `building` is the time it took to make `algorithm`."""

    algorithm: SamplingAlgorithm
    dtype: str
    identity: str
    building: Stopwatch


def prepare(supplied: Supplied, model: Model, dtype: str | None) -> Program:
    """Unless a `dtype` is asked for, an algorithm that cannot run in float64, being built without it, gets float32."""
    preferred = dtype or default_dtype()
    with in_precision(model, preferred), stopwatch() as building:
        algorithm = build_algorithm(supplied, model)
    errors = []
    for tried in dict.fromkeys([preferred, dtype or "float32"]):
        with in_precision(model, tried):
            try:
                return Program(algorithm, tried, _identify(model, algorithm, tried), building)
            except Exception as error:
                errors.append(error.with_traceback(None))  # its frames would keep the trace's constants alive
    raise errors[0]
