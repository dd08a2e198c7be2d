"""Calibrated data augmentation for a regression: the default kernel."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array, lax

from cdajax.calibration.expansion import Expansion
from cdajax.calibration.matched import Calibration
from cdajax.kernels.gibbs import sweep
from cdajax.kernels.jumps import Jumps, jump, nearest_mode
from cdajax.kernels.lines import Lines, take_turns, walk
from cdajax.kernels.steps import accept, acceptance_probability
from cdajax.kernels.thinning import Thinning, light_log_ratio
from cdajax.kernels.trajectory import Trajectory, integrate
from cdajax.models.regression import Position, Regression
from cdajax.random.streams import fast_key, substream, substreams

_KEYS_PER_MOVE = 4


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
    broken_bounds
        How many rows changed by more than the thinned accept allows for. Unless this is 0, the step was not exact.
    mode
        Only if the posterior has several modes: the one that the chain is now in, with 0 for the heaviest.
    """

    acceptance_rate: Array
    is_accepted: Array
    rows_read: Array
    gibbs_acceptance_rate: Array | None = None
    leapfrog_acceptance_rate: Array | None = None
    broken_bounds: Array | int = 0
    mode: Array | None = None

    def then(self, later: "CDAInfo") -> "CDAInfo":
        """Add a further move of the same step."""
        return self._replace(
            acceptance_rate=1 - (1 - self.acceptance_rate) * (1 - later.acceptance_rate),
            is_accepted=self.is_accepted | later.is_accepted,
            rows_read=self.rows_read + later.rows_read,
            broken_bounds=self.broken_bounds + later.broken_bounds,
        )


def _known_loss(model: Regression, calibration: Calibration, thinning: Thinning | None, change: Array) -> Array:
    expansion = Expansion(calibration.center, calibration.loss) if thinning is None else thinning.expansion
    return expansion.loss(model, calibration.center, change)


@jax.default_matmul_precision("highest")
def init(position: Position, model: Regression, calibration: Calibration, thinning: Thinning | None = None) -> CDAState:
    position = {name: jnp.asarray(value, jnp.result_type(calibration.center)) for name, value in position.items()}
    change = model.flatten(position) - calibration.center
    return CDAState(position, change, _known_loss(model, calibration, thinning, change))


@jax.default_matmul_precision("highest")
def refresh(state: CDAState, model: Regression, calibration: Calibration, thinning: Thinning | None) -> CDAState:
    """Return the state at the same θ, with the loss of this model."""
    return state._replace(known_loss=_known_loss(model, calibration, thinning, state.change))


def build_kernel(num_sweeps: int = 1) -> Callable[..., tuple[CDAState, CDAInfo]]:
    """Build a kernel that proposes by `num_sweeps` Gibbs sweeps on the surrogate, then by any other moves."""

    @jax.default_matmul_precision("highest")
    def kernel(
        rng_key: Array,
        state: CDAState,
        model: Regression,
        calibration: Calibration,
        thinning: Thinning | None = None,
        trajectory: Trajectory | None = None,
        lines: Lines | None = None,
        jumps: Jumps | None = None,
    ) -> tuple[CDAState, CDAInfo]:
        center, scale, whitening = calibration.center, calibration.scale, calibration.whitening
        prior, root = model.prior.in_frame(center, scale), fast_key(rng_key)

        def keys_of(move: Array | int) -> list[Array]:
            return substreams(substream(root, move * _KEYS_PER_MOVE << 16), _KEYS_PER_MOVE)

        def judge(keys: list[Array], state: CDAState, new: Array, log_factor: Array) -> tuple[CDAState, CDAInfo]:
            """Accept with probability min(1, the likelihood ratio times exp(`log_factor`))."""
            proposed = CDAState(model.unflatten(center + new), new, _known_loss(model, calibration, thinning, new))
            light, rows_read, broken = light_log_ratio(keys[0], keys[1], model, thinning, center, state.change, new)
            log_ratio = state.known_loss - proposed.known_loss + light + log_factor
            state, probability, is_accepted = accept(keys[2], log_ratio, state, proposed)
            return state, CDAInfo(probability, is_accepted, rows_read, broken_bounds=broken)

        def judge_with_prior(
            keys: list[Array], state: CDAState, info: CDAInfo, new: Array, log_factor: Array
        ) -> tuple[CDAState, CDAInfo]:
            prior_rise = prior.logdensity(whitening @ new) - prior.logdensity(whitening @ state.change)
            state, later = judge(keys, state, new, log_factor + prior_rise)
            return state, info.then(later)

        start = end = whitening @ state.change
        for number in range(num_sweeps):
            end = sweep(keys_of(number)[:3], calibration, prior, end)
        surrogate_rise = calibration.surrogate_loss(end) - calibration.surrogate_loss(start)
        state, info = judge(keys_of(num_sweeps), state, scale @ end, surrogate_rise)

        if trajectory is not None:
            *keys, path_key = keys_of(num_sweeps + 1)
            new, kinetic_fall, energy_fall = integrate(path_key, model, trajectory, center, state.change)
            info = info._replace(
                gibbs_acceptance_rate=info.acceptance_rate, leapfrog_acceptance_rate=acceptance_probability(energy_fall)
            )
            state, info = judge_with_prior(keys, state, info, new, kinetic_fall)

        if lines is not None:
            count, line_at = take_turns(keys_of(num_sweeps + 2)[0], lines, start.dtype)

            def along_line(number: Array, carry: tuple[CDAState, CDAInfo]) -> tuple[CDAState, CDAInfo]:
                (state, info), (*keys, walk_key) = carry, keys_of(num_sweeps + 4 + number)
                step, log_factor = walk(walk_key, lines, line_at(number), whitening @ state.change)
                return judge_with_prior(keys, state, info, state.change + scale @ step, log_factor)

            state, info = lax.fori_loop(0, count, along_line, (state, info))

        if jumps is not None:
            *keys, jump_key = keys_of(num_sweeps + 3)
            state, info = judge_with_prior(keys, state, info, *jump(jump_key, jumps, state.change))
            info = info._replace(mode=nearest_mode(jumps, state.change))
        return state, info

    return kernel


def as_top_level_api(
    model: Regression,
    calibration: Calibration,
    thinning: Thinning | None = None,
    trajectory: Trajectory | None = None,
    num_sweeps: int = 1,
    *,
    lines: Lines | None = None,
    jumps: Jumps | None = None,
) -> SamplingAlgorithm:
    """Bind the kernel to a model and the parameters that were tuned on it. `cdajax.cda` documents them."""
    kernel = build_kernel(num_sweeps)

    def init_fn(position: Position, rng_key: Array | None = None) -> CDAState:
        return init(position, model, calibration, thinning)

    def step_fn(rng_key: Array, state: CDAState) -> tuple[CDAState, CDAInfo]:
        return kernel(rng_key, state, model, calibration, thinning, trajectory, lines, jumps)

    return SamplingAlgorithm(init_fn, step_fn)
