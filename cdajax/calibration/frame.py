"""Coordinates in which the posterior of a model with many terms is nearly standard normal.

The coefficients and each group's effects form *blocks*, in a fixed order. A block is normal given the earlier ones,
with the later ones integrated out. In the eigenvectors of its information, a standard deviation then changes only a
diagonal, so nothing is factorised while sampling. Any frame gives the exact posterior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.linalg import block_diag

from cdajax.models import Approximation, Model, Unknowns
from cdajax.runtime.arithmetic import inverse_root
from cdajax.runtime.arrays import Leaf, add_up, gather

# The sd of a term with no more levels is so uncertain that the intercept's own spread would follow it, in a funnel.
# Such terms come before the coefficients, whose prior is fixed and can be integrated out exactly.
_FEW_LEVELS = 32
# A turn of a loop costs as much as this many entries of a matrix.
_TURN_COST = 20_000


class Frame(NamedTuple):
    """A map from a vector of scores, the hyperparameters' and then the blocks', to the unknowns.

    The hyperparameters are the log dispersion, if any, and each log σ: `hyper_center` + `hyper_scale` × their scores.

    The blocks' eigenvectors are laid out in K *chunks* of B places, with no two blocks in one chunk, so that a loop can
    take them in order. The first C places are turned into effects by `rotation`. The others belong to a last block
    whose information is diagonal, and are its effects. A place has the precision `information` + 1/σ².

    Attributes
    ----------
    owners, information, center, pull : (K, B)
        Each place's group (one past the last for a coefficient or a spare place), and its information, its mean and its
        precision times its mean under the approximation.
    links : (K, B, C)
        By how much a pull falls as the earlier places rise.
    level_information, freedom, drifts : (K, B), (groups,), (groups, K, B)
        A wider σ spreads the predictors, which raises the mean of a rare outcome, so other effects must fall. The
        spread is measured by Σ i/(i + 1/σ²) over the levels' own information i. For each unit by which that exceeds
        `freedom`, the pulls rise by the group's drift.
    """

    hyper_center: Leaf
    hyper_scale: Leaf
    owners: Leaf
    information: Leaf
    center: Leaf
    pull: Leaf
    links: Leaf
    rotation: Leaf
    level_information: Leaf
    freedom: Leaf
    drifts: Leaf

    def _given(self, log_sds: Array) -> tuple[Array, Array]:
        """Return each place's standard deviation, and its pull while the earlier places are at their means."""
        precisions = gather(jnp.append(jnp.exp(-2 * log_sds), 0), self.owners)
        trust = self.level_information / (self.level_information + precisions)
        excess = add_up(trust.ravel(), self.owners.ravel(), len(log_sds) + 1)[:-1] - self.freedom
        return inverse_root(self.information + precisions), self.pull + (excess[:, None, None] * self.drifts).sum(0)

    def scores(self, model: Model, unknowns: Unknowns) -> tuple[Array, Array]:
        """Invert `place`. Return the scores, and the log standard deviations that add up to the log Jacobian."""
        (theta, log_sds, effects), width, turned = unknowns, len(model.names), len(self.rotation)
        flat = jnp.concatenate([theta[:width], *effects])
        values = jnp.concatenate([flat[:turned] @ self.rotation, flat[turned:]])
        values = jnp.pad(values, (0, self.center.size - len(values)))
        sds, pull = self._given(log_sds)
        pull -= self.links @ (values - self.center.ravel())[: self.links.shape[2]]
        hypers = (jnp.concatenate([theta[width:], log_sds]) - self.hyper_center) / self.hyper_scale
        return jnp.concatenate([hypers, values / sds.ravel() - (sds * pull).ravel()]), jnp.log(sds)

    def place(self, model: Model, scores: Array) -> tuple[Unknowns, Array]:
        """Return the unknowns, with the effects of all groups as one vector, and the log standard deviations."""
        count, (num_chunks, length, reach), width = len(self.hyper_center), self.links.shape, len(model.names)
        dispersion, log_sds = jnp.split(
            self.hyper_center + self.hyper_scale * scores[:count], [count - len(self.freedom)]
        )
        sds, pull = self._given(log_sds)

        def next_chunk(changes: Array, chunk: tuple) -> tuple[Array, Array]:
            first, links, center, alone, variances = chunk
            values = alone - variances * (links @ changes[:reach])
            return lax.dynamic_update_slice(changes, values - center, [first]), values

        alone = sds * (sds * pull + scores[count:].reshape(sds.shape))
        chunks = length * np.arange(num_chunks), self.links, self.center, alone, sds**2
        values = lax.scan(next_chunk, jnp.zeros(sds.size, sds.dtype), chunks)[1].ravel()
        size = width + sum(term.count for term in model.groups)
        flat = jnp.concatenate([self.rotation @ values[:reach], values[reach:]])[:size]
        return Unknowns(jnp.concatenate([flat[:width], dispersion]), log_sds, (flat[width:],)), jnp.log(sds)


class Curvature(NamedTuple):
    """The approximation's `matrix` of all terms, side by side, on the rows that it was fitted on, and their `weights`.

    `hessian` leaves out the groups' priors, whose `precisions` are its missing diagonal. `covariance` includes them.
    """

    matrix: sparse.csr_array
    weights: np.ndarray
    hessian: np.ndarray
    precisions: np.ndarray
    covariance: np.ndarray


def measure_curvature(model: Model, fit: Approximation) -> Curvature:
    rows, weights, width = jax.device_get(fit.sample or model.rows), fit.derivatives.curvature, len(model.names)
    matrix = sparse.hstack([rows.design.matrix(), *(term.matrix() for term in rows.groups)], format="csr")
    hessian = (matrix.T @ (matrix * weights[:, None])).toarray()
    hessian[:width, :width] += prior_precision(model, fit.theta)[:width, :width]
    precisions = np.repeat([0, *np.exp(-2 * fit.log_sds)], [width, *(term.count for term in rows.groups)])
    return Curvature(matrix, weights, hessian, precisions, np.linalg.inv(hessian + np.diag(precisions)))


def prior_precision(model: Model, theta: np.ndarray) -> np.ndarray:
    prior = jax.device_get(model.prior)
    return prior.gaussian(1.0 if prior.df is None else prior.mean_precisions(theta))[0]


def _eliminate(hessian: np.ndarray, precisions: np.ndarray, counts: list[int], is_last_diagonal: bool) -> tuple:
    """Integrate out the blocks from the last. Return their eigenvalues, their eigenvectors, and the links in those."""
    hessian, ends = hessian.copy(), np.cumsum(counts)
    information, links = np.zeros(len(hessian)), np.zeros_like(hessian)
    bases: list[np.ndarray] = []
    for end, count in zip(ends[::-1], counts[::-1], strict=True):
        own, earlier = slice(end - count, end), slice(end - count)
        if is_last_diagonal and not bases:
            values, vectors = hessian[own, own].diagonal(), np.eye(count)
        else:
            values, vectors = np.linalg.eigh(hessian[own, own])
        information[own] = np.maximum(values, 1e-14 * np.abs(values).max())
        links[own, earlier] = vectors.T @ hessian[own, earlier]
        hessian[earlier, earlier] -= (links[own, earlier].T / (information + precisions)[own]) @ links[own, earlier]
        links[end:, own] = links[end:, own] @ vectors
        bases.insert(0, vectors)
    return information, block_diag(*bases), links


def _chunks(counts: list[int], num_linked: int) -> tuple[tuple[int, int, int], np.ndarray]:
    """Return the cheapest (K, B, C), with C for the first `num_linked` blocks, and the places that the blocks take."""

    def shape(length: int) -> tuple[int, int, int]:
        each = [-(-count // length) for count in counts]
        return sum(each), length, length * sum(each[:num_linked])

    best = min((shape(2**power) for power in range(2, 10)), key=lambda it: it[0] * (_TURN_COST + it[1] * it[2]))
    firsts = best[1] * np.cumsum([0, *(-(-count // best[1]) for count in counts[:-1])])
    return best, np.concatenate([first + np.arange(count) for first, count in zip(firsts, counts, strict=True)])


def build_frame(model: Model, fit: Approximation, curvature: Curvature) -> Frame:
    """Return the frame in which `fit` is standard normal. Its shapes depend on the model alone."""
    width, groups = len(model.names), jax.device_get((fit.sample or model.rows).groups)
    counts, num_groups = [width, *(term.count for term in groups)], len(groups)
    blocks = sorted(range(num_groups + 1), key=lambda block: counts[block] if block else _FEW_LEVELS + 0.5)
    block_of = np.repeat(np.arange(num_groups + 1), counts)
    order = np.concatenate([np.flatnonzero(block_of == block) for block in blocks])
    is_diagonal = blocks[-1] == num_groups > 0 and groups[-1].partition() is not None
    in_order, precisions = [counts[block] for block in blocks], curvature.precisions[order]
    information, basis, links = _eliminate(curvature.hessian[np.ix_(order, order)], precisions, in_order, is_diagonal)
    (num_chunks, length, reach), places = _chunks(in_order, len(blocks) - is_diagonal)

    def laid_out(values: np.ndarray, spare: float = 0) -> np.ndarray:
        """Spread the last axis over the chunks."""
        padded = np.full((*values.shape[:-1], num_chunks * length), spare, values.dtype)
        padded[..., places] = values
        return padded.reshape(*values.shape[:-1], num_chunks, length)

    def as_columns(matrix: np.ndarray) -> np.ndarray:
        return laid_out(matrix).reshape(len(matrix), -1)[:, :reach]

    # How the means move, in the frame, for each unit of a group's freedom.
    own, is_effect = curvature.hessian.diagonal(), block_of > 0
    variances, members = 1 / (own + curvature.precisions), block_of[:, None] == 1 + np.arange(num_groups)
    rises = members * variances[:, None] ** 2
    spreads = curvature.matrix**2 @ (rises / np.maximum(own @ rises, 1e-300))
    shifts = -curvature.covariance @ (curvature.matrix.T @ (fit.derivatives.third[:, None] / 2 * spreads))
    shifts, center = shifts[order].T @ basis, np.concatenate([fit.theta[:width], *fit.means])[order] @ basis

    turned = len(order) - is_diagonal * counts[-1]
    return Frame(
        hyper_center=np.concatenate([fit.theta[width:], fit.log_sds]),
        hyper_scale=np.concatenate([fit.scale.diagonal()[width:], fit.log_sd_errors]),
        owners=laid_out(np.where(is_effect, block_of - 1, num_groups).astype(np.int32)[order], num_groups),
        information=laid_out(information, 1),
        center=laid_out(center),
        pull=laid_out(center * (information + precisions)),
        links=np.ascontiguousarray(np.moveaxis(laid_out(as_columns(links).T), 0, -1)),
        rotation=as_columns(basis[np.argsort(order)[:turned]]),
        level_information=laid_out(np.where(is_effect, own, 1)[order], 1),
        freedom=(own * variances) @ members,
        drifts=laid_out(shifts * (information + precisions) + shifts @ links.T),
    )
