"""Running in float32 a plan that was made in float64."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import block_diag

from cdajax.adaptation.plan import Plan
from cdajax.models import Model
from cdajax.options import Settings
from cdajax.runtime.arrays import aligned_empty, host_blocks
from cdajax.sampling.record import Record
from cdajax.terms import Design, as_term

_ROUNDING = np.finfo(np.float32).eps / 2
# In posterior standard deviations, or in log density: what no run could detect, and what is worth a warning.
_HARMLESS_ROUNDING, _MOST_ROUNDING = 2e-3, 0.05


class Frame(NamedTuple):
    """Coordinates u, near standard normal, in which the coefficients of `original` are center + scale @ u."""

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
    width, modes = model.width, model.approximation.modes
    return Frame(model, modes.centers[0, :width], modes.scales[0, :width, :width])


def narrow(plan: Plan) -> Plan:
    def one(leaf: Any) -> Any:
        narrower = {"float64": np.float32, "int64": np.int32}.get(str(getattr(leaf, "dtype", "")))
        with np.errstate(over="ignore"):  # a bound that overflows is still a bound
            return leaf if narrower is None else np.asarray(leaf).astype(narrower)

    return plan._replace(sampler=jax.tree.map(one, plan.sampler), starts=jax.tree.map(one, plan.starts))


def _coefficient_rounding(model: Model) -> float:
    """Return by how many posterior sds float32 can move a draw, as the user or as a kernel states it."""
    _, center, scale = posterior_frame(model)
    whitening, sizes = np.linalg.inv(scale), np.abs(center) + np.linalg.norm(scale, axis=1)
    as_users = whitening @ np.asarray(model.from_user) * (np.abs(model.to_user) @ sizes)
    return float(_ROUNDING * max(np.linalg.norm(whitening * sizes), np.linalg.norm(as_users)))


def choose_frame(model: Model, settings: Settings, record: Record) -> Frame | None:
    """Return coordinates to sample in, if float32 is too coarse for the coefficients themselves.

    The other samplers depend on the coordinates, running moments cannot be converted, and a run that has stored
    float32 coefficients goes on as it began. A horseshoe is a prior on the user's own coefficients.
    """
    if settings.dtype == "float64" or settings.sampler not in ("auto", "cda", "nuts") or model.shrunk:
        return None
    if "beta" not in (settings.keep or ["beta"]) or (record.count and record.arrays["draws"]["beta"].itemsize == 4):
        return None
    return posterior_frame(model) if record.count or _coefficient_rounding(model) > _HARMLESS_ROUNDING else None


def _density_rounding(model: Model, plan: Plan) -> float:
    """Return by how much float32 would blur the accept of a sampler that subtracts one loss from another."""
    if not model.groups and plan.name in ("cda", "nuts"):
        return 0.0
    position = jax.tree.map(lambda leaf: leaf[0], plan.starts)
    if model.groups and plan.name == "cda":  # it subtracts row by row, so the errors add in squares
        unknowns = model.flatten(position)
        return float(_ROUNDING * np.linalg.norm(model.losses(model.predictor(unknowns), unknowns.theta)))
    return float(_ROUNDING * abs(model.logdensity_fn(position)))


def _predictor_rounding(model: Model) -> float:
    """Return the rounding of a typical event's linear predictor, in the sds that all the events leave it."""
    eta = model.rows.predictor(posterior_frame(model).center)
    return float(_ROUNDING * np.sqrt(model.rows.y @ (1 + eta**2)))


def rounding_problem(model: Model, plan: Plan) -> str | None:
    """Say so if float32 is too coarse for `model`, which is in the coordinates that `plan` samples."""
    if (rounding := _density_rounding(model, plan)) >= _MOST_ROUNDING:
        return f"In float32 the log density is rounded by about {rounding:.1g}, which can bias the draws. Use float64."
    if (rounding := max(_coefficient_rounding(model), _predictor_rounding(model))) >= _MOST_ROUNDING:
        return (
            f"In float32 the linear predictor is rounded by about {rounding:.1g} of its posterior standard deviation, "
            "which spoils the draws and predictions from them. Use float64."
        )
    return None
