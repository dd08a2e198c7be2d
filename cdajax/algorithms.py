"""The default kernel and its warm-up, as a BlackJAX program uses them."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.base import AdaptationResults
from blackjax.base import AdaptationAlgorithm, SamplingAlgorithm
from jax import Array

from cdajax.adaptation import cda as regression_adaptation
from cdajax.adaptation import mixed as mixed_adaptation
from cdajax.errors import InputError, check_count
from cdajax.forking import check_not_forked
from cdajax.kernels.foreign import guarded_algorithm
from cdajax.kernels.sharding import shardable
from cdajax.models.mixed import Mixed
from cdajax.sampling.captured import in_precision


def _in_callers_precision(tree: Any) -> Any:
    """Make JAX arrays once, so that a program holds one copy of the data, in the precision that is switched on."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | np.generic | jax.Array) or isinstance(leaf, jax.core.Tracer):
            return leaf
        is_ready = isinstance(leaf, jax.Array) and leaf.dtype == jax.dtypes.canonicalize_dtype(leaf.dtype)
        return leaf if is_ready else jnp.asarray(np.asarray(leaf))

    with jax.core.eval_context():
        return jax.tree.map(convert, tree)


def cda(model: Any, *args: Any, **parameters: Any) -> SamplingAlgorithm:
    """Return calibrated data augmentation on `model`, as a BlackJAX `SamplingAlgorithm`.

    The usual way to call it is ``cda(model, **parameters)``, with the parameters from `calibration_adaptation`.
    ``cda(model, calibration)`` works too for a model without groups, and reads every row at every step.

    `step` is one chain's pure transition. It works under `jit`, `vmap` and `lax.scan`, and ``jax.vmap(step)`` is the
    fast way to run many chains. Its state has a `position`, and its info an `acceptance_rate` and `is_accepted`. A
    state belongs to its parameters: after changing them, call `init` again.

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
    check_not_forked()
    model, args, parameters = _in_callers_precision((model, args, parameters))
    return shardable(guarded_algorithm, model, *args, **parameters)


def calibration_adaptation(model: Any, **options: Any) -> AdaptationAlgorithm:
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
    checked = regression_adaptation.check_options(options)
    if isinstance(model, Mixed) and options:
        raise InputError(f"The option {next(iter(options))!r} is for models without groups. Leave it out.")
    warm_up: Any = (
        mixed_adaptation.run if isinstance(model, Mixed) else partial(regression_adaptation.run, options=checked)
    )

    def run(rng_key: Array, position: Any, num_steps: int = 200) -> tuple[AdaptationResults, Any]:
        num_steps = check_count("num_steps", num_steps, least=0)
        with in_precision(model, "float64"):
            position = jax.tree.map(lambda leaf: np.asarray(leaf, float), position)
            (state, parameters), info = warm_up(model, rng_key, position, num_steps)
        return AdaptationResults(*_in_callers_precision((state, parameters))), info

    return AdaptationAlgorithm(run)  # type: ignore[arg-type]
