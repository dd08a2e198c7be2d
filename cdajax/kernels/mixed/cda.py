"""The default kernel for mixed models: calibrated proposals level by level, then moves of the other unknowns."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array, lax

from cdajax.calibration.mixed import Calibration
from cdajax.kernels.mixed import shifts
from cdajax.kernels.mixed.axes import Axes, walk_axes
from cdajax.kernels.mixed.levels import update_levels, walk_levels
from cdajax.kernels.mixed.noise import draw_noise
from cdajax.kernels.mixed.point import Point, evaluate
from cdajax.kernels.mixed.transport import Transport, transport
from cdajax.models.mixed import Mixed, Unknowns
from cdajax.models.regression import Position
from cdajax.random.streams import fast_key

RELAXATION = -0.4


class MixedState(NamedTuple):
    """The `position`, with its θ as in `cdajax.models.likelihood`, and each row's linear predictor and loss."""

    position: Position
    theta: Array
    eta: Array
    losses: Array


class MixedInfo(NamedTuple):
    """What happened in a step's last sweep.

    `acceptance_rate` and `is_accepted` are those of the move of the coefficients and standard deviations.
    `level_acceptance_rate` is the mean over all levels.
    """

    acceptance_rate: Array
    is_accepted: Array
    level_acceptance_rate: Array


def to_point(model: Mixed, state: MixedState) -> Point:
    return Point(model.flatten(state.position)._replace(theta=state.theta), state.eta, state.losses)


def _to_state(model: Mixed, point: Point) -> MixedState:
    return MixedState(model.unflatten(point.unknowns), point.unknowns.theta, point.eta, point.losses)


def init(position: Position, model: Mixed) -> MixedState:
    return _to_state(model, evaluate(model, model.flatten(position)))


def wander(rng_key: Array, state: MixedState, model: Mixed) -> MixedState:
    """Read the rows afresh and walk the levels, whose surrogates may be of other data, and then never be accepted."""
    point = evaluate(model, to_point(model, state).unknowns)
    return _to_state(model, walk_levels(fast_key(jax.random.fold_in(rng_key, 2**31 - 1)), model, point))


def build_kernel() -> Callable[..., tuple[MixedState, MixedInfo]]:
    """Return the transition. Its parameters are those of `as_top_level_api`."""

    def kernel(
        rng_key: Array,
        state: MixedState,
        model: Mixed,
        calibration: Calibration,
        scale: Array,
        angle: Array | float,
        num_leapfrog_steps: Array | int,
        num_sweeps: Array | int,
        relaxation: Array | float,
        axes: Axes | None = None,
    ) -> tuple[MixedState, MixedInfo]:
        dtype, stream = state.eta.dtype, fast_key(rng_key)
        counts = [term.count for term in model.terms]
        sizes = shifts.nested_sizes(model, calibration), len(counts), len(counts), len(scale)

        def sweep(number: Array, carry: tuple[Point, MixedInfo]) -> tuple[Point, MixedInfo]:
            of_levels, (of_nested, of_shifts, of_sds, of_transport) = draw_noise(stream, number, counts, sizes, dtype)
            point, accepted = carry[0], jnp.zeros((), dtype)
            for k, part in enumerate(calibration):
                point, probabilities = update_levels(of_levels[k], model, k, part.surrogate, point, relaxation)
                accepted += probabilities.sum()

            unknowns: Unknowns = shifts.shift_nested(of_nested, calibration, point.unknowns)
            prior_key = jax.random.fold_in(rng_key, number)
            unknowns = shifts.shift_coefficients(prior_key, of_shifts, model, calibration, unknowns)
            point = point._replace(unknowns=shifts.update_sds(of_sds, model, unknowns))

            point, *outcome = transport(
                of_transport, Transport(model, calibration), point, scale, angle, num_leapfrog_steps
            )
            return point, MixedInfo(outcome[0], outcome[1], accepted / sum(counts))

        nothing = MixedInfo(jnp.zeros((), dtype), jnp.zeros((), bool), jnp.zeros((), dtype))
        point, info = lax.fori_loop(0, num_sweeps, sweep, (to_point(model, state), nothing))
        if axes is not None:
            point = walk_axes(fast_key(jax.random.fold_in(rng_key, num_sweeps)), model, axes, point)
        return _to_state(model, point), info

    return kernel


def as_top_level_api(
    model: Mixed,
    *,
    calibration: Calibration,
    scale: Array,
    angle: Array | float,
    num_leapfrog_steps: Array | int = 1,
    num_sweeps: Array | int = 1,
    relaxation: Array | float = RELAXATION,
    axes: Axes | None = None,
) -> SamplingAlgorithm:
    """Return the sampler. `cdajax.calibration_adaptation` finds the parameters; any values give the exact posterior.

    Parameters
    ----------
    calibration
        From `cdajax.calibration.mixed.calibrate_mixed`, for this model.
    scale, angle, num_leapfrog_steps
        Those of `cdajax.kernels.mixed.transport.transport`.
    num_sweeps
        How many times a step repeats all the moves.
    relaxation
        In (−1, 1): the correlation of a level's proposal with its current effect, given its latent.
    axes
        The coefficients that get a line move at the end of each step.
    """
    kernel = build_kernel()

    def init_fn(position: Position, rng_key: Array | None = None) -> MixedState:
        return init(position, model)

    def step_fn(rng_key: Array, state: MixedState) -> tuple[MixedState, MixedInfo]:
        tuning = calibration, scale, angle, num_leapfrog_steps, num_sweeps, relaxation, axes
        return kernel(rng_key, state, model, *tuning)

    return SamplingAlgorithm(init_fn, step_fn)  # type: ignore[arg-type]
