"""Finding the normal approximation of a model with structures.

As for independent effects, each row's loss is averaged over the variance of its predictor. Newton steps on the means
alternate with steps on the hypers. Those climb each block's marginal likelihood, averaged over draws of the earlier
blocks, whose slope is that of the whole marginal likelihood.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from cdajax.models.approximation.averaging import averaged, dispersion_step
from cdajax.models.approximation.blocks.columns import Columns
from cdajax.models.approximation.blocks.elimination import Correction, Elimination
from cdajax.models.approximation.blocks.krylov import conjugate_gradients, extreme_directions
from cdajax.models.approximation.normal import Approximation
from cdajax.models.priors.scales import SdPrior
from cdajax.runtime.arrays import slices

if TYPE_CHECKING:
    from cdajax.models.model import Model

_MOST_PASSES = 30
_DRAWS = 32
_BLOCK = 2**15
_CORRECTIONS, _LEAST_ERROR = 6, 2.0
_LONGEST_RISE = 4.0  # of any predictor in one step
_LARGEST_VARIANCE = 4.0
_LONGEST_STEP, _PROBE = 1.0, 0.05  # in the hypers


class BlockSearch:
    """The iteration's state. `means` holds the coefficients and then all effects."""

    def __init__(self, model: "Model", theta: np.ndarray) -> None:
        self.model, self.width, self.extra = jax.device_put(model.bare()), model.width, theta[model.width :].copy()
        on_host = jax.device_get(model)
        self.rows, self.priors = on_host.rows, on_host.effect_priors
        self.columns, self.num_scales = Columns(self.rows, self.priors), len(model.scaled)
        self.ends = np.cumsum([self.width, *(term.count for term in model.groups)])
        self.means = np.pad(theta[: self.width], (0, self.ends[-1] - self.width))
        self.noise = np.random.default_rng(0).standard_normal((_DRAWS, len(self.means)))
        self.variances = np.zeros(len(self.rows.y))
        self.blocks: Elimination | None = None
        self.derivatives: Any = None
        self.precision = np.zeros((self.width, self.width))

        self.hypers = np.zeros(1 + max(prior.hypers.max() for prior in self.priors))
        shares = self.rows.size / self.rows.size.sum()
        for structure, groups, own in self.priors:
            squares = [self.rows.groups[k].column_squares(shares).sum() for k in groups]
            self.hypers[own] = structure.first_hypers(np.maximum(squares, 1e-200))
        self.errors = np.ones(len(self.hypers))

    def resume(self, start: Approximation, hypers: np.ndarray) -> Self:
        self.hypers, self.errors, self.blocks = np.array(hypers, float), start.hyper_errors, start.blocks
        self.means = np.concatenate([start.theta[: self.width], *start.means])
        self.spread_rows(1.0)
        return self

    def theta(self, means: np.ndarray) -> np.ndarray:
        return np.append(means[: self.width], self.extra)

    def predictor(self, means: np.ndarray) -> np.ndarray:
        return self.columns.predictor(means) + (0 if self.rows.offset is None else self.rows.offset)

    def times_prior(self, values: np.ndarray) -> np.ndarray:
        """Return the effects' prior precision times `values`."""
        products = np.zeros_like(values)
        for places, k, _ in self.columns.slots:
            if k is not None:
                structure, _, own = self.priors[k]
                products[places] = structure.times_precision(values[places], self.hypers[own])
        return products

    def evaluate(self, means: np.ndarray, theta: np.ndarray | None = None) -> tuple:
        theta = self.theta(means) if theta is None else theta
        value, *rest = jax.device_get(averaged(self.model, theta, self.predictor(means), np.sqrt(self.variances)))
        return value + means @ self.times_prior(means) / 2, *rest

    def times_hessian(self, values: np.ndarray) -> np.ndarray:
        product = self.columns.transpose(self.derivatives.curvature * self.columns.predictor(values))
        product[: self.width] += self.precision @ values[: self.width]
        return product + self.times_prior(values)

    def move_means(self, is_fresh: bool) -> float:
        """Take a Newton step, by conjugate gradients. Return its squared length in standard errors."""
        value, derivatives, precision, pull = self.evaluate(self.means)
        own, weights = slice(self.width), derivatives.curvature
        blocks = self.columns.eliminate(weights, precision[own, own], self.hypers, None if is_fresh else self.blocks)
        self.derivatives, self.precision = derivatives, precision[own, own]
        force = -self.columns.transpose(derivatives.slope) - self.times_prior(self.means)
        force[own] += (pull - precision @ self.theta(self.means))[own]
        step = conjugate_gradients(self.times_hessian, blocks.solve, force)
        rise = np.max(self.columns.predictor(step) * -np.sign(derivatives.slope) * (self.rows.y > 0), initial=0)
        for length in 0.4 ** np.arange(12) / max(rise / _LONGEST_RISE, 1):
            if self.evaluate(self.means + length * step)[0] <= value:
                self.means = self.means + length * step
                break
        self.blocks = blocks.centred_at(self.means)
        return force @ step

    def spread_rows(self, share: float) -> list[np.ndarray]:
        """Move the predictors' variances by this `share` toward those of some draws. Return the draws' pulls."""
        assert self.blocks is not None
        draws, pulls = self.blocks.place(self.noise)
        changes = np.ascontiguousarray((draws - self.blocks.center).T)
        coefficients, *effects = np.split(changes, self.ends[:-1])
        for block in slices(len(self.variances), _BLOCK):
            moved = self.rows._replace(offset=None).take(block).predictor(coefficients, effects)
            found = np.minimum(np.einsum("ij,ij->i", moved, moved) / _DRAWS, _LARGEST_VARIANCE)
            self.variances[block] += share * (found - self.variances[block])
        self.effect_variances = (changes**2).mean(axis=1)
        return pulls

    def move_hypers(self, pulls: list[np.ndarray], sd_prior: SdPrior) -> float:
        """Return the largest step, in standard errors. Structures that share their hypers move together."""
        blocks, before = self.blocks, self.hypers.copy()
        assert blocks is not None
        sharing: dict[bytes, list[int]] = {}
        for block, slot in enumerate(blocks.slots):
            if slot.prior is not None:
                sharing.setdefault(self.priors[slot.prior].hypers.tobytes(), []).append(block)

        def evidence(block: int, own: np.ndarray) -> np.ndarray:
            return blocks.blocks[block].evidence(blocks.given(block)._replace(hypers=own), pulls[block])

        def log_prior(members: list[int], places: np.ndarray, own: np.ndarray) -> float:
            is_scale = places < self.num_scales
            of_scales = SdPrior(*(np.asarray(part)[places[is_scale]] for part in sd_prior)).logdensities(own[is_scale])
            return of_scales.sum() + sum(blocks.given(k).structure.log_shape_prior(own).sum() for k in members)

        def total(members: list[int], places: np.ndarray, own: np.ndarray) -> float:
            return log_prior(members, places, own) + sum(evidence(block, own).sum() for block in members)

        self.hypers, moved = before.copy(), 0.0
        for members in sharing.values():
            structure, _, own = self.priors[blocks.slots[members[0]].prior or 0]
            found = structure.improved_hypers(
                before[own], partial(evidence, members[0]), partial(log_prior, members, own)
            )
            self.hypers[own], self.errors[own] = found or _climb(partial(total, members, own), before[own])
            moved = max(moved, np.abs((self.hypers - before) / self.errors)[own].max())
        return moved

    def run(self, prior: SdPrior | None) -> Approximation:
        """Iterate. Without a `prior`, the hypers and the dispersion stay where they are."""
        is_settled, is_new = False, self.blocks is None
        for count in range(_MOST_PASSES):
            is_last = is_settled or count == _MOST_PASSES - 1
            decrement = self.move_means(is_fresh=is_last or (is_new and count == 2))
            if is_last:
                break
            pulls, moved = self.spread_rows(0.6), 0.0
            if prior is not None and (count >= 2 or not is_new):
                moved = self.move_hypers(pulls, prior)
                if len(self.extra):
                    step, error = self.dispersion_step()
                    self.extra, moved = self.extra + step, max(moved, abs(step) / error)
            is_settled = count >= 1 + 2 * is_new and moved < 0.3 and decrement < 0.5 + 1e-3 * len(self.means)
        return self.result()

    def dispersion_step(self) -> tuple[float, float]:
        return dispersion_step(lambda theta: self.evaluate(self.means, theta)[0], self.theta(self.means))

    def corrected(self, blocks: Elimination) -> Elimination:
        """Find where the blocks are most off, if any are.

        A level's own information overstates what is known of its term's mean, which a crossed term can take up.
        """
        inner = zip(blocks.slots[:-1], self.columns.terms, strict=False)
        if all(slot.is_full or not terms[0].is_bounded for slot, terms in inner):
            return blocks
        start = blocks.place(self.noise[:1])[0][0] - blocks.center
        directions, ratios = extreme_directions(self.times_hessian, blocks.solve, start, _CORRECTIONS)
        scores = np.stack([blocks.scores(blocks.center + each) for each in directions])
        stretches = np.where(np.abs(np.log(ratios)) > np.log(_LEAST_ERROR), ratios**-0.5, 1)
        return replace(blocks, correction=Correction(np.linalg.qr(scores.T)[0].T.copy(), stretches))

    def result(self) -> Approximation:
        assert self.blocks is not None
        self.spread_rows(0.0)
        own, cut = slice(self.width), self.num_scales
        scale = np.eye(self.width + len(self.extra)) * (self.dispersion_step()[1] if len(self.extra) else 1)
        scale[own, own] = np.linalg.cholesky(self.blocks.solve(np.eye(self.width, len(self.means)))[:, own])
        means, variances = (tuple(np.split(part, self.ends[:-1])[1:]) for part in (self.means, self.effect_variances))
        return Approximation(
            theta=self.theta(self.means),
            scale=scale,
            modes=None,  # type: ignore[arg-type]
            log_sds=self.hypers[:cut],
            log_sd_errors=self.errors[:cut],
            means=means,
            variances=variances,
            eta=self.predictor(self.means),
            derivatives=self.derivatives,
            shapes=self.hypers[cut:],
            shape_errors=self.errors[cut:],
            blocks=self.corrected(self.blocks),
        )


def _climb(function: Callable[[np.ndarray], float], start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take a Newton step by finite differences. Return its end, and each coordinate's standard error given the rest."""
    probes, middle = _PROBE * np.eye(len(start)), function(start)
    ups, downs = (np.array([function(start + sign * probe) for probe in probes]) for sign in (1, -1))
    hessian = np.diag(2 * middle - ups - downs)
    for j, k in zip(*np.tril_indices(len(start) if len(start) <= 10 else 0, -1), strict=True):
        hessian[j, k] = hessian[k, j] = ups[j] + ups[k] - middle - function(start + probes[j] + probes[k])
    values, vectors = np.linalg.eigh(hessian / _PROBE**2)
    step = vectors @ ((ups - downs) / (2 * _PROBE) @ vectors / np.maximum(np.abs(values), 1))
    step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
    end = next((start + share * step for share in (1, 0.4, 0.1) if function(start + share * step) >= middle), start)
    return end, np.maximum(hessian.diagonal() / _PROBE**2, 1) ** -0.5
