"""The same model, with coefficients that are close to standard normal under its posterior."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from cdajax.models.priors import StandardPrior
from cdajax.models.regression import Regression
from cdajax.models.scaling import aligned_empty, host_blocks


class Frame(NamedTuple):
    """Coordinates u in which the standardised coefficients of `fixed` are center + scale @ u. All is on the host."""

    fixed: Regression
    center: np.ndarray
    scale: np.ndarray

    def model(self, original: Any) -> Any:
        """Return `original` with u as its ``"beta"``."""
        fixed, width = self.fixed, len(self.center)
        design, offset = aligned_empty(fixed.rows.design.shape), aligned_empty(fixed.rows.y.shape)
        for block in host_blocks(design):
            values = np.asarray(fixed.rows.design)[block]
            design[block], offset[block] = values @ self.scale, values @ self.center
        if fixed.rows.offset is not None:
            offset += np.asarray(fixed.rows.offset)
        matrix, shift, df = fixed.prior
        matrix = np.asarray(matrix)
        stretch = block_diag(self.scale, np.eye(matrix.shape[1] - width))
        prior = StandardPrior(matrix @ stretch, np.asarray(shift) + matrix[:, :width] @ self.center, df)
        rows = fixed.rows._replace(design=design, offset=offset)
        framed = replace(fixed, rows=rows, prior=prior, to_user=np.eye(width), from_user=np.eye(width))
        return replace(original, fixed=framed) if original.terms else framed

    def leave(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return positions or draws with ``"beta"`` (..., p) in the user's units, and in float64."""
        return {**values, "beta": (self.center + values["beta"] @ self.scale.T) @ np.asarray(self.fixed.to_user).T}

    def enter(self, positions: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        changes = positions["beta"] @ np.asarray(self.fixed.from_user).T - self.center
        return {**positions, "beta": np.linalg.solve(self.scale, changes.T).T}


def posterior_frame(model: Any) -> Frame:
    """Return the frame of the normal approximation at the heaviest mode."""
    width = len(model.names)
    return Frame(model.fixed, model.modes.centers[0, :width], model.modes.scales[0, :width, :width])
