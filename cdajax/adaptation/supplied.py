"""A plan for a BlackJAX algorithm that the user supplies. Nothing is tuned: it runs as it was given."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array, lax

from cdajax.adaptation.plan import Plan, dispersed_starts
from cdajax.errors import InputError
from cdajax.kernels.chains import Sampler
from cdajax.kernels.lanes import without_deadlock
from cdajax.models import Model
from cdajax.options import SWITCH
from cdajax.random.streams import fast_key

Supplied: TypeAlias = SamplingAlgorithm | Callable[[Any], SamplingAlgorithm]

NAME = "supplied"
_BURN_IN = 500


class SuppliedInfo(NamedTuple):
    """What every algorithm's info is reduced to. The rate is NaN for one that does not report it."""

    acceptance_rate: Array
    diverging: Array | None


def is_algorithm(candidate: Any) -> bool:
    return callable(getattr(candidate, "init", None)) and callable(getattr(candidate, "step", None))


def build_algorithm(supplied: Any, model: Model) -> SamplingAlgorithm:
    """Return the algorithm itself, or the one that the function makes for `model`."""
    algorithm = supplied if is_algorithm(supplied) else supplied(model)
    if not is_algorithm(algorithm):
        raise InputError(
            f"The function returned a {type(algorithm).__name__}, but it must return a BlackJAX SamplingAlgorithm, "
            "with `init` and `step`."
        )
    return SamplingAlgorithm(algorithm.init, algorithm.step)


def _statistic(info: Any, *names: str) -> Array | None:
    """Return the mean of the first of `names` that `info` has, as a field or as a key."""
    for name in names:
        value = info.get(name) if isinstance(info, dict) else getattr(info, name, None)
        if value is not None:
            return jnp.mean(jnp.asarray(value, float))
    return None


def adapt_interface(model: Model, seed: Array, algorithm: SamplingAlgorithm) -> SamplingAlgorithm:
    """Give `algorithm` the `init` and the info that the driver expects."""

    def init(position: Any, rng_key: Array | None = None) -> Any:
        # The key follows from the position, so chains that share a start share their whole first state.
        word = lax.bitcast_convert_type(position["beta"].sum().astype(jnp.float32), jnp.uint32)
        key = jax.random.fold_in(fast_key(jax.random.key(seed)), word)
        return algorithm.init(position, key) if _takes_key(algorithm.init) else algorithm.init(position)  # type: ignore[call-arg]

    def step(rng_key: Array, state: Any) -> tuple[Any, SuppliedInfo]:
        state, info = algorithm.step(rng_key, state)
        rate, diverging = _statistic(info, "acceptance_rate", "is_accepted"), _statistic(info, "is_divergent")
        return state, SuppliedInfo(
            jnp.full((), jnp.nan) if rate is None else rate, None if diverging is None else diverging > 0
        )

    return SamplingAlgorithm(init, step)


def _takes_key(init: Callable[..., Any]) -> bool:
    try:
        inspect.signature(init).bind("position", "key")
    except TypeError:
        return False
    return True


def plan_supplied(
    supplied: Supplied,
    model: Model,
    key: Array,
    chains: int,
    warmup: int | None,
    *,
    vectorize: Annotated[bool, SWITCH] = True,
) -> Plan:
    """Start the chains as the package's own samplers do, and discard `warmup` steps."""
    start_key, init_key = jax.random.split(key)
    starts = dispersed_starts(model, start_key, chains)
    parameters = {"seed": jax.random.bits(init_key, dtype=jnp.uint32)}
    settings = (("algorithm", build_algorithm(supplied, model)),)
    sampler = without_deadlock(Sampler(adapt_interface, model, parameters, settings, bool(vectorize)), starts)
    return Plan(NAME, sampler, starts, _BURN_IN if warmup is None else warmup)
