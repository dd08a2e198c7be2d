"""Moves that leave every linear predictor as it is, and so read no data.

They mix well where the data pin the levels down, whatever the calibration, and they move along the ridges on which one
term gains what another loses.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from cdajax.calibration.mixed import Calibration
from cdajax.kernels.mixed.noise import Noise
from cdajax.kernels.steps import acceptance_probability, draw_prior_gaussian
from cdajax.models.groups import add_up, gather
from cdajax.models.mixed import Mixed, Unknowns


def _draw(normal: Array, precision: Array, pull: Array) -> Array:
    return pull / precision + normal / jnp.sqrt(precision)


def nested_sizes(model: Mixed, calibration: Calibration) -> list[dict[int, int]]:
    """Return how much noise `shift_nested` needs, for each term and parent."""
    return [
        {j: model.terms[j].count for j, link in part.links.items() if link.ratio is not None} for part in calibration
    ]


def shift_nested(noise: list[dict[int, Noise]], calibration: Calibration, unknowns: Unknowns) -> Unknowns:
    """Add to each level of a parent what is taken from the levels inside it, by a Gibbs draw of the amounts."""
    effects, precisions = list(unknowns.effects), jnp.exp(-2 * unknowns.log_sds)
    for k in reversed(range(len(effects))):
        for j in sorted(noise[k]):
            index, _, ratio = calibration[k].links[j]
            assert ratio is not None
            precision = precisions[j] + precisions[k] * add_up(jnp.square(ratio), index, len(effects[j]))
            pull = precisions[k] * add_up(ratio * effects[k], index, len(effects[j])) - precisions[j] * effects[j]
            amounts = _draw(noise[k][j].normal, precision, pull)
            effects[j], effects[k] = effects[j] + amounts, effects[k] - ratio * gather(amounts, index)
    return unknowns._replace(effects=tuple(effects))


def shift_coefficients(
    key: Array, noise: Noise, model: Mixed, calibration: Calibration, unknowns: Unknowns
) -> Unknowns:
    """Add to all of a term's effects what is taken from the intercept, or from the coefficient of its slope."""
    theta, effects, precisions = unknowns.theta, list(unknowns.effects), jnp.exp(-2 * unknowns.log_sds)
    prior_precision, prior_pull = draw_prior_gaussian(key, model.fixed.prior, theta)
    for k, twin in enumerate(part.twin for part in calibration):
        if twin is not None:
            along = (prior_precision * twin).sum(-1)
            precision = precisions[k] * len(effects[k]) + (along * twin).sum()
            pull = (along * theta - prior_pull * twin).sum() - precisions[k] * effects[k].sum()
            amount = _draw(noise.normal[k], precision, pull)
            theta, effects[k] = theta - amount * twin, effects[k] + amount
    return Unknowns(theta, unknowns.log_sds, tuple(effects))


def update_sds(noise: Noise, model: Mixed, unknowns: Unknowns) -> Unknowns:
    """Update each σ given its effects.

    But for the prior, G = Σu²/2σ² has a gamma distribution, and its cube root is nearly normal. That normal is the
    proposal: an accept step corrects for it and for the prior at once, with no rejection loop.
    """
    counts = np.array([float(term.count) for term in model.terms])
    center = jnp.maximum((counts - model.sd_prior.power) / 2, 1) - 1 / 3
    halves = jnp.stack([jnp.dot(values, values, precision="highest") for values in unknowns.effects]) / 2
    anchor = 0.5 * jnp.log(halves / center)

    def log_weight(log_root: Array) -> Array:
        """Return the target's log density less the proposal's, where G = center·exp(3·`log_root`)."""
        target = model.sd_prior.logdensities(anchor - 1.5 * log_root) + 1.5 * counts * log_root
        return target - center * (jnp.expm1(3 * log_root) - 4.5 * jnp.expm1(log_root) ** 2) - log_root

    # A negative root gives NaN, which is a rejection.
    current, proposed = (anchor - unknowns.log_sds) / 1.5, jnp.log1p(noise.normal / (3 * jnp.sqrt(center)))
    is_accepted = noise.threshold < acceptance_probability(log_weight(proposed) - log_weight(current))
    return unknowns._replace(log_sds=jnp.where(is_accepted, anchor - 1.5 * proposed, unknowns.log_sds))
