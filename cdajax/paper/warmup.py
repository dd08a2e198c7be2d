"""The paper's adaptation: (r, b) follow one chain for a set number of steps, and are then frozen."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cdajax.kernels.chains import Sampler
from cdajax.models import Model, Position
from cdajax.paper import rules
from cdajax.paper.augmentations import find_augmentation
from cdajax.paper.rules import Calibration, Point

Rule = Callable[..., Calibration]

OPTIMIZED_RULES: dict[str, Rule] = {"expected": rules.optimized, "observed": partial(rules.optimized, observed=True)}

ADAPTATION_STEPS = 200

_MOST_TRACED = 1000


class AdaptationInfo(NamedTuple):
    """The trace of an adaptation: `r` and `b` (steps, k) of the k `rows`, and each step's `acceptance_rate`.

    `rows` are all of the model's, or 1,000 evenly spaced ones if there are more.
    """

    rows: Array
    r: Array
    b: Array
    acceptance_rate: Array


def calibrate(rule: Rule, model: Model, position: Position, previous: Calibration | None = None) -> Calibration:
    is_flat = False if model.groups else ~jnp.any(model.prior.matrix)
    y, size = jnp.asarray(model.rows.y), jnp.asarray(model.rows.size)
    point = Point(model.predictor(model.flatten(position)), y, size, is_flat)
    return rule(find_augmentation(model.family), point, previous)


@partial(jax.jit, static_argnames=("rule", "num_steps"))
def adapt(
    sampler: Sampler, rule: Rule, key: Array, position: Position, num_steps: int
) -> tuple[Any, Calibration, AdaptationInfo]:
    """Run a kernel that takes `r` and `b` from r = 1 and b = 0, updating them before each step.

    Returns the last state, the rule's solution there, and the trace.
    """
    model = sampler.model
    num_rows = len(model.rows.y)
    traced = np.linspace(0, num_rows - 1, min(num_rows, _MOST_TRACED)).round().astype(int)

    def step(carry: tuple[Any, Calibration], key: Array) -> tuple[tuple[Any, Calibration], tuple[Array, ...]]:
        state, calibration = carry
        calibration = calibrate(rule, model, state.position, calibration)
        algorithm = replace(sampler, parameters=sampler.parameters | calibration._asdict()).algorithm()
        state, info = algorithm.step(key, state)
        return (state, calibration), (calibration.r[traced], calibration.b[traced], info.acceptance_rate)

    start = sampler.algorithm().init(position), Calibration(jnp.ones(num_rows), jnp.zeros(num_rows))
    (state, _), trace = lax.scan(step, start, jax.random.split(key, num_steps))
    return state, calibrate(rule, model, state.position), AdaptationInfo(jnp.asarray(traced), *trace)
