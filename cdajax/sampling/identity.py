"""Telling whether two models are the same."""

import hashlib
from typing import Any

import jax
import numpy as np

from cdajax.models.scaling import host_blocks


def fingerprint(model: Any) -> str:
    """Return a digest of everything that the posterior depends on: the family, the columns, the data and the priors."""
    digest = hashlib.sha256(repr((model.family.name, model.family.link, model.variable_names, model.labels())).encode())
    for leaf in map(np.atleast_1d, jax.tree.leaves(model)):
        digest.update(repr(leaf.shape).encode())
        for block in host_blocks(leaf.reshape(len(leaf), -1)) if leaf.size else ():
            digest.update(np.ascontiguousarray(leaf[block]))
    return digest.hexdigest()
