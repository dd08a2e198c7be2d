"""Calibrated data augmentation for a regression: the default kernel."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array

from cdajax.calibration.expansion import Expansion
from cdajax.calibration.matched import Calibration
from cdajax.kernels.gibbs import sweep
from cdajax.kernels.steps import accept, acceptance_probability
from cdajax.kernels.thinning import Thinning, light_log_ratio
from cdajax.kernels.trajectory import Trajectory, integrate
from cdajax.models.regression import Position, Regression
from cdajax.random.streams import fast_key, substreams


class CDAState(NamedTuple):
    """The `position`, its θ less the calibration's centre, and the part of its loss that every step evaluates.

    The chain moves `change`, which keeps its precision in float32 however narrow the posterior is.
    """

    position: Position
    change: Array
    known_loss: Array


class CDAInfo(NamedTuple):
    """What one step did.

    Attributes
    ----------
    acceptance_rate, is_accepted
        The probability that the chain moved, and whether it did.
    rows_read
        The rows that the step's accepts evaluated.
    gibbs_acceptance_rate, leapfrog_acceptance_rate
        Only with a trajectory: the acceptance probability of the Gibbs proposal, and the one that the Hamiltonian
        proposal would have if the guide were exact.
    """

    acceptance_rate: Array
    is_accepted: Array
    rows_read: Array
    gibbs_acceptance_rate: Array | None = None
    leapfrog_acceptance_rate: Array | None = None


def _known_loss(model: Regression, calibration: Calibration, thinning: Thinning | None, change: Array) -> Array:
    expansion = Expansion(calibration.center, calibration.loss) if thinning is None else thinning.expansion
    return expansion.loss(model, calibration.center, change)


@jax.default_matmul_precision("highest")
def init(position: Position, model: Regression, calibration: Calibration, thinning: Thinning | None = None) -> CDAState:
    position = {name: jnp.asarray(value, jnp.result_type(calibration.center)) for name, value in position.items()}
    change = model.flatten(position) - calibration.center
    return CDAState(position, change, _known_loss(model, calibration, thinning, change))


def build_kernel(num_sweeps: int = 1) -> Callable[..., tuple[CDAState, CDAInfo]]:
    """Build a kernel that proposes by `num_sweeps` Gibbs sweeps on the surrogate, then along any trajectory."""

    @jax.default_matmul_precision("highest")
    def kernel(
        rng_key: Array,
        state: CDAState,
        model: Regression,
        calibration: Calibration,
        thinning: Thinning | None = None,
        trajectory: Trajectory | None = None,
    ) -> tuple[CDAState, CDAInfo]:
        center, whitening = calibration.center, calibration.whitening

        def judge(keys: list[Array], state: CDAState, new: Array, log_factor: Array) -> tuple[CDAState, CDAInfo]:
            """Accept with probability min(1, the likelihood ratio times exp(`log_factor`))."""
            proposed = CDAState(model.unflatten(center + new), new, _known_loss(model, calibration, thinning, new))
            light, rows_read = light_log_ratio(keys[0], keys[1], model, thinning, center, state.change, new)
            log_ratio = state.known_loss - proposed.known_loss + light + log_factor
            state, probability, is_accepted = accept(keys[2], log_ratio, state, proposed)
            return state, CDAInfo(probability, is_accepted, rows_read)

        streams = substreams(fast_key(rng_key), 3 * (num_sweeps + 3))
        *sweep_keys, gibbs_keys, path_keys, second_keys = (streams[j : j + 3] for j in range(0, len(streams), 3))
        start = end = whitening @ state.change
        for keys in sweep_keys:
            end = sweep(keys, calibration, end)
        surrogate_rise = calibration.surrogate_loss(end) - calibration.surrogate_loss(start)
        state, gibbs = judge(gibbs_keys, state, calibration.scale @ end, surrogate_rise)
        if trajectory is None:
            return state, gibbs

        new, kinetic_fall, energy_fall = integrate(path_keys[0], model, trajectory, center, state.change)
        prior_rise = calibration.prior.logdensity(whitening @ new) - calibration.prior.logdensity(
            whitening @ state.change
        )
        state, second = judge(second_keys, state, new, kinetic_fall + prior_rise)
        return state, CDAInfo(
            1 - (1 - gibbs.acceptance_rate) * (1 - second.acceptance_rate),
            gibbs.is_accepted | second.is_accepted,
            gibbs.rows_read + second.rows_read,
            gibbs.acceptance_rate,
            acceptance_probability(energy_fall),
        )

    return kernel


def as_top_level_api(
    model: Regression,
    calibration: Calibration,
    thinning: Thinning | None = None,
    trajectory: Trajectory | None = None,
    num_sweeps: int = 1,
) -> SamplingAlgorithm:
    """Bind the kernel to a model and its parameters. `cdajax.cda` documents them."""
    kernel = build_kernel(num_sweeps)

    def init_fn(position: Position, rng_key: Array | None = None) -> CDAState:
        return init(position, model, calibration, thinning)

    def step_fn(rng_key: Array, state: CDAState) -> tuple[CDAState, CDAInfo]:
        return kernel(rng_key, state, model, calibration, thinning, trajectory)

    return SamplingAlgorithm(init_fn, step_fn)
