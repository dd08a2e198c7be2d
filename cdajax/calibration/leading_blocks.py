"""A frame under another prior on the coefficients.

Only its *leading* blocks feel that prior: the coefficients, and the few groups before them, in which the coefficients
are integrated out. They are eliminated again, in a program, and the later blocks keep what they had.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cdajax.calibration.frame import Band, Frame
from cdajax.models import Approximation, Model
from cdajax.models.priors.coefficients import StandardPrior
from cdajax.runtime.arrays import Leaf
from cdajax.runtime.linear_algebra import eigh
from cdajax.terms import STATIC

_LEAST_INFORMATION = 1e-8


def _among_places(prior: StandardPrior, theta: Leaf, basis: Leaf, center: Leaf) -> tuple[Leaf, Leaf]:
    """Return the prior's precision among the places, and its force at their `center`."""
    precision, pull = prior.gaussian_at(theta)
    precision = basis.T @ precision[: len(basis), : len(basis)] @ basis
    return precision, pull[: len(basis)] @ basis - precision @ center


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LeadingBlocks:
    """The first k places of a frame, without the prior on the coefficients. `blocks` holds where each begins and ends.

    Attributes
    ----------
    hessian, precisions : (k, k), (k,)
        With the later blocks integrated out. The second is what the groups' priors add to the first.
    force, drifts : (k,), (groups, k)
        The slope of the log density at the frame's centre, and the forces behind its drifts.
    basis, theta : (p, k), (d,)
        The map from the places to the coefficients, and where a Student-t prior is taken for a normal.
    """

    hessian: Leaf
    precisions: Leaf
    force: Leaf
    drifts: Leaf
    basis: Leaf
    theta: Leaf
    blocks: tuple[tuple[int, int], ...] = field(metadata=STATIC)

    @classmethod
    def of(cls, frame: Frame, model: Model, fit: Approximation) -> "LeadingBlocks":
        frame, width = jax.device_get(frame), model.width
        of_blocks = np.split(frame.places, np.cumsum([width, *(term.count for term in model.groups)]))[:-1]
        count = int(of_blocks[0].max()) + 1
        blocks = sorted((int(own.min()), int(own.max()) + 1) for own in of_blocks if own.min() < count)
        links, rotation = np.zeros((2, count, count))
        for band, own in frame.spans():
            if own.start < count:
                inside, reach = min(own.stop, count) - own.start, min(band.links.shape[2], count)
                links[own, :reach] = band.links.reshape(band.size, band.links.shape[2])[:inside, :reach]
                rotation[own, own] = band.rotation[:inside, :inside]  # type: ignore[index]

        precisions = (frame.is_effect * np.append(np.exp(-2 * fit.log_sds), 1)[frame.owners, None]).ravel()[:count]
        totals, basis = frame.information.ravel()[:count] + precisions, rotation[frame.places[:width]]
        falls = np.eye(count) + links / totals[:, None]
        of_prior, force = _among_places(jax.device_get(model.prior), fit.theta, basis, frame.center[:count])
        hessian = falls.T * totals @ falls - np.diag(precisions) - of_prior
        return cls(hessian, precisions, -force, frame.drifts[:, :count] @ falls, basis, fit.theta, tuple(blocks))

    def _eliminate(self, hessian: Array, forces: Array) -> tuple[Array, Array, Array, Array]:
        """Return the eigenvalues, the eigenvectors, and in those the links and what is left of `forces`."""
        information, turn, links = hessian.diagonal(), jnp.eye(len(hessian), dtype=hessian.dtype), 0 * hessian
        for start, end in reversed(self.blocks):
            own, earlier = slice(start, end), slice(start)
            values, vectors = eigh(hessian[own, own])
            values, falls = jnp.maximum(values, _LEAST_INFORMATION), vectors.T @ hessian[own, earlier]
            shares, pulls = falls / (values + self.precisions[own])[:, None], forces[:, own] @ vectors
            hessian = hessian.at[earlier, earlier].add(-falls.T @ shares)
            forces = forces.at[:, own].set(pulls).at[:, earlier].add(-pulls @ shares)
            information, turn = information.at[own].set(values), turn.at[own, own].set(vectors)
            links = links.at[own, earlier].set(falls)
        return information, turn, links @ turn, forces

    def refit(self, frame: Frame, prior: StandardPrior) -> Frame:
        frame, count = jax.tree.map(jnp.asarray, frame), len(self.force)
        of_prior, force = _among_places(prior, self.theta, self.basis, frame.center[:count])
        forces = jnp.vstack([self.force + force, self.drifts])
        information, turn, links, forces = self._eliminate(jnp.asarray(self.hessian + of_prior), forces)
        center = frame.center[:count] @ turn

        def refit_band(band: Band, own: slice) -> Band:
            inside, reach = slice(max(min(own.stop, count) - own.start, 0)), min(band.links.shape[2], count)
            flat, rotation = band.links.reshape(band.size, band.links.shape[2]), band.rotation
            flat = flat.at[:, :reach].set(flat[:, :reach] @ turn[:reach, :reach])
            if own.start < count and rotation is not None:
                flat = flat.at[inside, :reach].set(links[own, :reach])
                rotation = rotation.at[:, inside].set(rotation[:, inside] @ turn[own, own])
            return Band(flat.reshape(band.links.shape), rotation)

        def with_first(chunks: Array, values: Array) -> Array:
            return chunks.ravel().at[:count].set(values).reshape(chunks.shape)

        return frame._replace(
            information=with_first(frame.information, information),
            pull=with_first(frame.pull, (information + self.precisions) * center + forces[0]),
            center=with_first(frame.center, center),
            bands=tuple(refit_band(*span) for span in frame.spans()),
            drifts=frame.drifts.at[:, :count].set(forces[1:]),
        )
