"""The frame of a model with structures: its approximation's blocks, laid out for a program.

It serves a Hamiltonian move as `cdajax.calibration.frame.Frame` does. That one stacks its terms, since independent
effects are all alike. Here each block has a part of the program to itself.
"""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from cdajax.calibration.stacked import Stacked
from cdajax.models import Approximation, Model, Unknowns
from cdajax.models.approximation.blocks.base import Block, as_dense
from cdajax.models.approximation.blocks.elimination import Correction, given_at
from cdajax.runtime.arrays import Leaf, add_up, gather, matmul, namespace
from cdajax.terms import STATIC

# A regression on more shapes than this would fit a pilot's noise.
_MOST_SHAPES_FOLLOWED = 3


class SparseLink(NamedTuple):
    rows: Leaf
    columns: Leaf
    values: Leaf


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stage:
    """A `block` with the model's `prior` at this position, or with none for the coefficients.

    Its `pull` holds where the earlier stages are at their `center`, and falls by the `links` as they rise.
    """

    block: Block
    pull: Leaf
    center: Leaf
    links: tuple[Any, ...]
    prior: int | None = field(metadata=STATIC)

    def pull_given(self, changes: list[Array]) -> Array:
        pull = self.pull
        for link, change in zip(self.links, changes, strict=True):
            if isinstance(link, SparseLink):
                pull -= add_up(link.values * gather(change, link.columns), link.rows, len(pull))
            else:
                pull -= matmul(link, change)
        return pull


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlockFrame:
    """A map from scores, the hyperparameters' and then the stages', to the unknowns.

    The log dispersion and the shapes are `hyper_scale` × their scores, and a σ is its knee times |sinh| of the same, as
    in a `Frame`. Each log σ then rises by its `slopes` (scales, k) as some shapes leave their `shape_center`. Those are
    the shapes at the positions `followed`.
    """

    hyper_scale: Leaf
    knees: Leaf
    followed: Leaf
    shape_center: Leaf
    slopes: Leaf
    stages: tuple[Stage, ...]
    correction: Correction | None
    # It reads no rows of its own.
    rows: ClassVar[None] = None
    weights: ClassVar[np.ndarray] = np.zeros((0, 0))

    def stacked(self, model: Model) -> Stacked:
        rows = model.rows._replace(design=model.rows.design.for_passes(), groups=())
        return Stacked(rows, tuple(term.for_passes() for term in model.groups), None, None)

    def _parts(self, model: Model, hypers: Leaf) -> list[Leaf]:
        """Cut a last axis into the parts for the log dispersion, the scales and the shapes."""
        first = int(model.family.dispersion is not None)
        return namespace(hypers).split(hypers, [first, first + len(self.knees)], axis=-1)

    def _lift(self, shapes: Leaf) -> Leaf:
        return matmul(shapes[..., self.followed] - self.shape_center, self.slopes.T) if self.slopes.size else 0.0

    def _unscaled(self, model: Model, hypers: Leaf) -> Leaf:
        xp, (dispersion, log_sds, shapes) = namespace(hypers), self._parts(model, hypers)
        return xp.concatenate([dispersion, xp.arcsinh(xp.exp(log_sds - self._lift(shapes)) / self.knees), shapes], -1)

    def _stretches(self, log_sds: Array, shapes: Array) -> Array:
        return jnp.log1p(self.knees**2 * jnp.exp(-2 * (log_sds - self._lift(shapes)))) / 2

    def _corrected(self, scores: Array, power: int) -> Array:
        return scores if self.correction is None else self.correction.applied(scores, power)

    def fitted_to(self, model: Model, hypers: np.ndarray) -> "BlockFrame":
        """Return the frame with the spread of some draws of the log dispersion and the hypers."""
        _, log_sds, shapes = self._parts(model, hypers)
        slopes, changes = np.zeros_like(self.slopes), shapes[:, self.followed] - shapes[:, self.followed].mean(axis=0)
        for _, _, own in model.effect_priors:
            scales, is_own = own[own < len(self.knees)], np.isin(self.followed + len(self.knees), own)
            # Where a σ is below its knee, its logarithm says little.
            levels = np.log(np.hypot(np.exp(log_sds[:, scales]), self.knees[scales]))
            slopes[np.ix_(scales, is_own)] = np.linalg.lstsq(changes[:, is_own], levels - levels.mean(axis=0))[0].T
        frame = replace(self, slopes=slopes)
        found = frame._unscaled(model, hypers).std(axis=0)
        found = np.where(np.ptp(hypers, axis=0) > 0, found, self.hyper_scale)
        return replace(frame, hyper_scale=np.clip(found, self.hyper_scale / 2, 6 * self.hyper_scale))

    def scores(self, model: Model, stacked: Stacked, unknowns: Unknowns) -> tuple[Array, Array]:
        """Invert `place`. Return the scores, and terms that add up to the log Jacobian."""
        priors, hypers = model.effect_priors, jnp.concatenate([unknowns.theta[model.width :], unknowns.hypers])
        scores, changes = [self._unscaled(model, hypers) / self.hyper_scale], []  # type: ignore[var-annotated]
        stretches = [self._stretches(*self._parts(model, hypers)[1:])]
        for stage in self.stages:
            given = given_at(stage.prior, priors, unknowns.hypers)
            own = (
                unknowns.theta[: model.width] if stage.prior is None else priors[stage.prior].effects(unknowns.effects)
            )
            of_stage, stretch = stage.block.scores(given, stage.pull_given(changes), own)
            scores, stretches, changes = [*scores, of_stage], [*stretches, stretch], [*changes, own - stage.center]
        return jnp.concatenate([scores[0], self._corrected(jnp.concatenate(scores[1:]), -1)]), jnp.concatenate(
            stretches
        )

    def place(self, model: Model, stacked: Stacked, scores: Array) -> tuple[Unknowns, Array, Array]:
        """Return the unknowns, with all effects as one vector, the Jacobian's terms, and the rows' predictors."""
        of_hypers, rest = jnp.split(scores, [len(self.hyper_scale)])
        of_stages = jnp.split(self._corrected(rest, 1), np.cumsum([len(stage.center) for stage in self.stages])[:-1])
        dispersion, of_sds, shapes = self._parts(model, self.hyper_scale * of_hypers)
        log_sds = jnp.log(self.knees * jnp.abs(jnp.sinh(of_sds))) + self._lift(shapes)
        priors, hypers = model.effect_priors, jnp.concatenate([log_sds, shapes])
        stretches, changes, found = [self._stretches(log_sds, shapes)], [], {}  # type: ignore[var-annotated]
        for stage, own in zip(self.stages, of_stages, strict=True):
            values, stretch = stage.block.place(given_at(stage.prior, priors, hypers), stage.pull_given(changes), own)
            stretches, changes = [*stretches, stretch], [*changes, values - stage.center]
            found |= {-1: values} if stage.prior is None else priors[stage.prior].by_group(values)
        flat = jnp.concatenate([found[k] for k in sorted(found)])
        unknowns = Unknowns(jnp.concatenate([found[-1], dispersion]), (), (flat[model.width :],))
        return unknowns.with_hypers(hypers, len(self.knees)), jnp.concatenate(stretches), stacked.head_predictor(flat)


def _link(block: Block, link: Any) -> Any:
    if sparse.issparse(link) and getattr(block, "basis", None) is None:
        entries = sparse.coo_array(link)
        return SparseLink(entries.row.astype(np.int32), entries.col.astype(np.int32), entries.data)
    return np.ascontiguousarray(block.turn(as_dense(link).T).T)


def build_block_frame(model: Model, fit: Approximation) -> BlockFrame:
    """Return the frame in which `fit` is standard normal, or nearly so."""
    blocks, stages, knees, count = fit.blocks, [], np.exp(fit.log_sds), len(fit.log_sds)
    for k, (slot, block) in enumerate(zip(blocks.slots, blocks.blocks, strict=True)):
        links = tuple(_link(block, link) for link in blocks.links[k])
        stages.append(Stage(block, blocks.pulls[k], blocks.center[slot.places], links, slot.prior))
        if slot.prior is not None:
            # Below its knee, the data no longer tell one σ from another.
            ratios, own = block.signal(blocks.given(k)), blocks.priors[slot.prior].hypers
            own = own[: len(ratios)]
            knees[own] = np.fmin(knees[own], np.exp(fit.log_sds[own]) * np.sqrt(ratios.sum(1) / (ratios**2).sum(1)))
    shapes = [own[own >= count] - count for _, _, own in blocks.priors]
    followed = np.unique(np.concatenate([own[: len(own) * (len(own) <= _MOST_SHAPES_FOLLOWED)] for own in shapes]))
    errors = fit.log_sd_errors / np.hypot(1, knees * np.exp(-fit.log_sds))
    return BlockFrame(
        hyper_scale=np.concatenate([fit.scale.diagonal()[model.width :], errors, fit.shape_errors]),
        knees=knees,
        followed=followed.astype(np.int32),
        shape_center=fit.shapes[followed],
        slopes=np.zeros((count, len(followed))),
        stages=tuple(stages),
        correction=blocks.correction,
    )
