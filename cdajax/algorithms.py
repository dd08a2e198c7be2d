"""The default kernel and its warm-up, as a BlackJAX program uses them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.base import AdaptationResults
from blackjax.base import AdaptationAlgorithm, SamplingAlgorithm
from jax import Array

from cdajax.adaptation.warmup import DEFAULT_STEPS, check_cda_options, warm_up
from cdajax.calibration.matched import Calibration
from cdajax.calibration.reference import Reference, build_reference
from cdajax.errors import InputError
from cdajax.kernels import cda as kernel
from cdajax.kernels.base import Info, Judge
from cdajax.kernels.guard import guarded_algorithm
from cdajax.kernels.judges.all_rows import FullPass
from cdajax.kernels.moves.gibbs import Gibbs
from cdajax.kernels.sharding import shardable
from cdajax.models import Model, Position, Stamp, check_model
from cdajax.options import check_count
from cdajax.runtime.precision import in_precision


def _in_callers_precision(tree: Any) -> Any:
    """Make JAX arrays once, so that a program holds one copy of the data, in the precision that is switched on."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | np.generic | jax.Array) or isinstance(leaf, jax.core.Tracer):
            return leaf
        is_ready = isinstance(leaf, jax.Array) and leaf.dtype == jax.dtypes.canonicalize_dtype(leaf.dtype)
        return leaf if is_ready else jnp.asarray(np.asarray(leaf))

    with jax.core.eval_context():
        return jax.tree.map(convert, tree)


def _parts(
    calibration: Calibration | None = None,
    *,
    num_sweeps: int | None = None,
    judge: Judge | None = None,
    moves: Any = (),
    stamp: Stamp | None = None,
    reference: Reference | None = None,
) -> tuple:
    """Return the kernel's judge, moves, stamp and reference. `calibration` and `num_sweeps` are for the first move."""
    if calibration is not None:
        judge, stamp = judge or FullPass(calibration.center), stamp or calibration.stamp
        moves = Gibbs(calibration), *moves[1:]
    if judge is None or stamp is None:
        raise InputError("`cda` needs the parameters from cdajax.calibration_adaptation, or a calibration.")
    moves = moves if num_sweeps is None else (replace(moves[0], num_sweeps=num_sweeps), *moves[1:])
    return judge, moves, stamp, reference


def cda(model: Model, *args: Any, **parameters: Any) -> SamplingAlgorithm:
    """Return calibrated data augmentation on `model`, as a BlackJAX `SamplingAlgorithm`.

    The usual way to call it is ``cda(model, **parameters)``, with the parameters from `calibration_adaptation`.
    ``cda(model, calibration)`` works too for a model without groups, and reads every row at every step.

    `step` is one chain's pure transition. It works under `jit`, `vmap` and `lax.scan`, and ``jax.vmap(step)`` is the
    fast way to run many chains. Its state has a `position`, and its info an `acceptance_rate` and `is_accepted`. A
    state belongs to its parameters: after changing them, call `init` again.

    ``cda.init(position, model, **parameters)`` and ``cda.build_kernel()(key, state, model, **parameters)`` are the
    two halves, as for any BlackJAX sampler. To make the kernel one block of a larger sampler, pass `Model.given`.

    With parameters that were tuned on another model, the kernel samples this model's posterior, more slowly, or it
    raises an `InputError` that says to warm up again. Where the model is an argument of a compiled function and
    nothing can be raised, every position is NaN instead.

    Examples
    --------
    >>> import cdajax, jax
    >>> model = cdajax.from_arrays([[1, 0], [1, 1]], [12, 30], family="binomial", trials=[1e6, 1e6])
    >>> position = model.initial_position()
    >>> algorithm = cdajax.cda(model, cdajax.calibrate(model, position))
    >>> state, info = jax.jit(algorithm.step)(jax.random.key(0), algorithm.init(position))
    >>> state.position["beta"].shape
    (2,)
    """
    check_model(model)
    return shardable(guarded_algorithm, *_in_callers_precision((model.bare(), *_parts(*args, **parameters))))


def _init(position: Position, model: Model, *args: Any, **parameters: Any) -> kernel.CDAState:
    """Return the state at `position`. Without parameters it suits any, and each step begins by evaluating it."""
    if args or parameters:
        return cda(model, *args, **parameters).init(position)  # type: ignore[return-value]
    check_model(model)
    return kernel.CDAState(kernel.as_arrays(position, model), None, None, None)  # type: ignore[arg-type]


def _build_kernel() -> Callable[..., tuple[kernel.CDAState, Info]]:
    """Return ``kernel(rng_key, state, model, **parameters)``, which makes one step."""

    def step(rng_key: Array, state: kernel.CDAState, model: Model, *args: Any, **parameters: Any) -> Any:
        return cda(model, *args, **parameters).step(rng_key, state)

    return step


cda.init, cda.build_kernel = _init, _build_kernel  # type: ignore[attr-defined]


def calibration_adaptation(model: Model, **options: Any) -> AdaptationAlgorithm:
    """Return the warm-up for `cda`.

    Its ``run(key, position, num_steps=200)`` returns ``(state, parameters), info``. It works on the host and in
    float64, since it fixes the arrays' shapes, and hands back the precision that JAX is set to. The state is that of a
    warmed-up chain which began at `position`.

    Parameters
    ----------
    latent : {"inverse_gaussian", "polya_gamma"}
    size : int
        The most rows the surrogate may have. With 0 it is the quadratic expansion alone.
    num_sweeps : int
        The Gibbs sweeps in each proposal.
    trajectory : bool
        Whether each step also makes a Hamiltonian move. By default it does if a pilot run mixes poorly.
    radius : float
        Use the thinned accept within this many posterior standard deviations of the centre, and a full pass beyond.
        By default the choice goes by cost.

    The options are for models without groups. They affect speed, never the distribution of the draws.

    Examples
    --------
    >>> import cdajax, jax
    >>> model = cdajax.from_arrays([[1, 0], [1, 1]], [12, 30], family="binomial", trials=[1e6, 1e6])
    >>> adaptation = cdajax.calibration_adaptation(model)
    >>> (state, parameters), info = adaptation.run(jax.random.key(0), model.initial_position())
    >>> state, info = jax.jit(cdajax.cda(model, **parameters).step)(jax.random.key(1), state)
    >>> state.position["beta"].shape
    (2,)
    """
    check_model(model)
    choices = check_cda_options(model, options)

    def run(rng_key: Array, position: Any, num_steps: int = DEFAULT_STEPS) -> tuple[AdaptationResults, Any]:
        num_steps = check_count("num_steps", num_steps, least=0)
        with in_precision(model, "float64"):
            position = jax.tree.map(lambda leaf: np.asarray(leaf, float), position)
            tuned = warm_up(model, rng_key, position, num_steps, choices)
            sampler = tuned.plan.sampler
            moves = kernel.each_part(sampler.parameters["moves"], "referred_to", model, tuned.fit)
            reference = build_reference(model, tuned.fit if model.groups else model.approximation)
            state = jax.jit(kernel.init)(tuned.position, sampler.model, sampler.parameters["judge"])
        # Left out at its default, so that the parameters can be an argument of a compiled function.
        sweeps = {"num_sweeps": choices.num_sweeps} if choices.num_sweeps > 1 else {}
        parameters = kernel.each_part(sampler.parameters | {"moves": moves}, "settled")
        parameters |= sweeps | {"stamp": model.stamp, "reference": reference}
        return AdaptationResults(*_in_callers_precision((state, parameters))), tuned.info

    return AdaptationAlgorithm(run)  # type: ignore[arg-type]
