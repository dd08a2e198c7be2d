"""A position together with what the moves would otherwise each compute from it."""

from typing import NamedTuple

from jax import Array

from cdajax.models.mixed import Mixed, Unknowns


class Point(NamedTuple):
    """The `unknowns`, with each row's linear predictor `eta` and its loss there."""

    unknowns: Unknowns
    eta: Array
    losses: Array


def evaluate(model: Mixed, unknowns: Unknowns) -> Point:
    eta = model.predictor(unknowns)
    return Point(unknowns, eta, model.losses(eta, unknowns.theta))
