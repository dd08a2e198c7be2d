"""The same model, with coefficients that are close to standard normal under its posterior."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import block_diag

from cdajax.models.model import Model
from cdajax.runtime.arrays import aligned_empty, host_blocks
from cdajax.terms.design import Design
from cdajax.terms.sparse import as_term


class Frame(NamedTuple):
    """Coordinates u in which the standardised coefficients of `original` are center + scale @ u, on the host."""

    original: Model
    center: np.ndarray
    scale: np.ndarray

    def model(self) -> Model:
        """Return the model with u as its ``"beta"``."""
        rows, width = jax.device_get(self.original.rows), len(self.center)
        design, offset = aligned_empty(rows.design.shape), aligned_empty(rows.y.shape)
        for block in host_blocks(design):
            some = rows._replace(groups=()).take(block)
            design[block], offset[block] = some.design.predictor(self.scale), some.predictor(self.center)
        prior = jax.device_get(self.original.prior)
        extra = prior.matrix.shape[1] - width
        prior = prior.in_frame(np.pad(self.center, (0, extra)), block_diag(self.scale, np.eye(extra)))
        rows = rows._replace(design=Design.of(as_term(design)), offset=offset)
        return replace(self.original, rows=rows, prior=prior, to_user=np.eye(width), from_user=np.eye(width))

    def leave(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return positions or draws with ``"beta"`` (..., p) in the user's units, and in float64."""
        return {**values, "beta": (self.center + values["beta"] @ self.scale.T) @ np.asarray(self.original.to_user).T}

    def enter(self, positions: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        changes = positions["beta"] @ np.asarray(self.original.from_user).T - self.center
        return {**positions, "beta": np.linalg.solve(self.scale, changes.T).T}


def posterior_frame(model: Model) -> Frame:
    """Return the frame of the normal approximation at the heaviest mode."""
    width, modes = len(model.names), model.approximation.modes
    return Frame(model, modes.centers[0, :width], modes.scales[0, :width, :width])
