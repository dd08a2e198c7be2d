"""Telling whether two models, runs or tuned kernels are the same."""

import hashlib
import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cdajax.errors import InputError
from cdajax.models import Model
from cdajax.models.stamps import contiguous_blocks
from cdajax.options import Settings
from cdajax.runtime.arrays import host_blocks
from cdajax.terms.base import Term


def digest(tree: Any, context: object = "", first: Term | None = None) -> str:
    """Return a digest of the text of `context`, of the matrix of a `first` term, and of the arrays in a pytree."""
    hashed = hashlib.sha256(repr(context).encode())

    def add(shape: tuple, parts: Iterable) -> None:
        hashed.update(repr(shape).encode())
        for block in itertools.chain.from_iterable(map(contiguous_blocks, parts)):
            hashed.update(block.data)

    if first is not None:
        add(first.shape, (first[rows].dense() for rows in host_blocks(first)))
    for leaf in map(np.atleast_1d, jax.tree.leaves(tree)):
        add(leaf.shape, [leaf])
    return hashed.hexdigest()


def plain_labels(model: Model) -> dict[str, list]:
    """Return the model's labels as JSON can hold them. Dates, for one, become text."""

    def plain(label: Any) -> Any:
        label = label.item() if isinstance(label, np.generic) else label
        return label if isinstance(label, str | int | float) else str(label)

    return {name: [dimension, list(map(plain, labels))] for name, (dimension, labels) in model.labels().items()}


def fingerprint(model: Model) -> str:
    """Return a digest of everything that the posterior depends on: the family, the columns, the data and the priors.

    Checkpoints and comparison cells hold it, so neither the arrays that go into it nor their order may change.
    """
    context = model.family.name, model.family.link, model.variable_names, plain_labels(model)
    design, *columns, groups = model.rows
    arrays = columns, model.prior, model.to_user, model.from_user, model.tally, groups, model.sd_prior if groups else ()
    return digest((arrays, model.structures), context, design)


def identify_run(model: Model, settings: Settings) -> dict[str, Any]:
    """Return what a checkpoint must agree with, the most telling first."""
    if not isinstance(settings.sampler, str):
        raise InputError("A checkpoint cannot recognise a supplied algorithm. Name a sampler, or drop `checkpoint`.")
    about = model.description
    options = {
        name: digest(np.asarray(value)) if np.ndim(value) else str(value) for name, value in settings.options.items()
    }
    run = {name: value for name, value in settings._asdict().items() if name not in ("draws", "devices", "row_shards")}
    run |= {"options": options, "keep": settings.keep and list(settings.keep)}
    run |= {"family": about.family, "link": about.link, "coefficients": list(model.names), "rows": about.num_rows}
    return run | {"variables": list(model.variable_names), "data": fingerprint(model)}


def check_same_run(folder: Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    for name, value in wanted.items():
        if stored.get(name) != value:
            reason = f"`{name}` was {stored.get(name)!r}, and is now {value!r}"
            raise InputError(
                f"{folder} holds a different run: {'the data or the priors differ' if name == 'data' else reason}. "
                "Repeat that run's arguments to go on with it, or choose another folder, or delete this one."
            )
