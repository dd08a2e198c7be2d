"""The three forms of a point: a kernel's unknowns, a user's position, and the variables of a result.

These functions are methods of `cdajax.models.Model`.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from cdajax.models.approximation.normal import Unknowns
from cdajax.models.structures import shapes_of
from cdajax.runtime.arrays import Leaf, matmul, namespace
from cdajax.runtime.products import times

if TYPE_CHECKING:
    from cdajax.models.model import Model

Position = dict[str, Array]


def split_beta(model: "Model", beta: Leaf) -> tuple[Leaf, dict[str, Leaf]]:
    """Return the coefficients in θ for `beta` (columns, ...), and any shrunk effects as in a position."""
    if model.shrunk is None:
        return matmul(model.from_user, beta), {}
    kept, effects = model.shrunk.split(beta)
    return matmul(model.from_user, kept), {f"u_{model.shrunk.name}": effects}


def standardized_names(model: "Model") -> list[str]:
    """The names of the columns of `reported_rows`, with "" for one that only fills a gap."""
    if model.shrunk is None:
        return list(model.names)
    return ([model.names[j] for j in model.shrunk.kept] or [""]) + [model.names[j] for j in model.shrunk.chosen]


def standardized(model: "Model", beta: np.ndarray) -> np.ndarray:
    coefficients, effects = model.split_beta(beta)
    return np.concatenate([coefficients, *effects.values()])


def to_beta(model: "Model", coefficients: Leaf, effects: Leaf = None) -> Leaf:
    """Undo `split_beta`. By default, the shrunk `effects` are zero."""
    beta = times(model.to_user, coefficients)
    if model.shrunk is None:
        return beta
    return model.shrunk.join(beta, np.zeros(model.shrunk.count, beta.dtype) if effects is None else effects)


def flatten(model: "Model", position: Position) -> Unknowns:
    theta, shrunk = model.split_beta(jnp.asarray(position["beta"]))
    if model.family.dispersion is not None:
        theta = jnp.append(theta, position["log_dispersion"])
    log_sds = jnp.asarray([position[f"log_sd_{term.name}"] for term in model.scaled], theta.dtype)
    effects = tuple(jnp.asarray((position | shrunk)[f"u_{term.name}"], theta.dtype) for term in model.groups)
    shapes = [jnp.asarray(position[name], theta.dtype).ravel() for name in shapes_of(model.structures)]
    return Unknowns(theta, log_sds, effects, jnp.concatenate(shapes) if shapes else None)


def unflatten(model: "Model", unknowns: Unknowns) -> Position:
    """Undo `flatten`. There may be a first axis over chains."""
    position = {f"u_{term.name}": values for term, values in zip(model.groups, unknowns.effects, strict=True)}
    shrunk = None if model.shrunk is None else position.pop(f"u_{model.shrunk.name}").T
    position["beta"] = model.to_beta(unknowns.theta[..., : model.width].T, shrunk).T
    if model.family.dispersion is not None:
        position["log_dispersion"] = unknowns.theta[..., -1]
    position |= {f"log_sd_{term.name}": unknowns.log_sds[..., k] for k, term in enumerate(model.scaled)}
    first = 0
    for name, shape in shapes_of(model.structures).items():
        own, first = unknowns.shapes[..., first : first + math.prod(shape)], first + math.prod(shape)
        position[name] = own.reshape(own.shape[:-1] + shape)
    return position


def variable_shapes(model: "Model") -> dict[str, tuple[int, ...]]:
    """Each variable of a result, with the shape of one draw."""
    shapes: dict[str, tuple[int, ...]] = {"beta": (len(model.names),)}
    shapes |= {} if model.family.dispersion is None else {"dispersion": ()}
    shapes |= {f"sd_{term.name}": () for term in model.named_groups}
    shapes |= {name: shape for structure in model.structures for name, shape in structure.reported.items()}
    return shapes | {f"u_{term.name}": (term.count,) for term in model.named_groups}


def variables(model: "Model", position: Mapping[str, Leaf]) -> dict[str, Array]:
    """Return what a result stores of `position`."""
    known, xp = dict(position), namespace(position)
    for structure in model.structures:
        known |= structure.report(position, xp.concatenate([xp.ravel(position[name]) for name in structure.hypers]))
    return {name: known[name] if name in known else xp.exp(known[f"log_{name}"]) for name in model.variable_names}


def recover(model: "Model", draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return θ and the hypers, side by side, from `variables` that have draws on a first axis."""
    theta, shrunk = model.split_beta(draws["beta"].T)
    known = {f"log_{name}": np.log(draws[name]) for name in draws if name.startswith(("sd_", "dispersion"))}
    for structure in model.structures:
        known |= structure.recover({**draws, **{name: np.asarray(own).T for name, own in shrunk.items()}})
    names = ["log_dispersion"] * ("dispersion" in draws) + [f"log_sd_{term.name}" for term in model.scaled]
    return np.column_stack([theta.T, *(known[name] for name in (*names, *shapes_of(model.structures)))])


def labels(model: "Model") -> dict[str, tuple[str, list]]:
    """Return the dimension's name and labels for each vector among `variables`."""
    labels = {"beta": ("coefficient", list(model.names))}
    taken: dict[str, Any] = dict.fromkeys(["chain", "draw", "coefficient", "dispersion", *model.variable_names])
    for term in model.named_groups:
        levels, dimension = model.description.levels[term.name], term.name.rpartition("|")[2]
        while taken.setdefault(dimension, levels) != levels:
            dimension += "_level"
        labels[f"u_{term.name}"] = dimension, levels
    return labels | {name: own for structure in model.structures for name, own in structure.labels().items()}
