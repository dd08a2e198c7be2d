"""Small problems whose posteriors are found by quadrature, from SciPy's densities."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import cdajax

LIMIT = 4.5
"""Standard errors. A correct kernel passes it on one statistic with probability 0.99999."""

X = np.column_stack([np.ones(8), [0.0, 0.0, 1.0, 1.5, 2.0, 3.0, 4.0, 4.0]])
Y = np.array([0.0, 1, 0, 1, 0, 2, 3, 1])
TRIALS = np.array([9.0, 6, 12, 10, 0, 14, 11, 8])
WEIGHTS = np.array([1.0, 2, 1, 0, 1, 1, 1, 2])
OFFSET = np.array([0.3, 0.3, -0.4, 0.0, 0.2, 0.5, -0.2, -0.2])

PRIORS = {
    "normal": (cdajax.Normal([-1.0, 0.5], [1.0, 0.4]), stats.norm([-1.0, 0.5], [1.0, 0.4]).logpdf),
    "student": (cdajax.StudentT(2, [-1.0, 0.0], [0.5, 0.1]), stats.t(2, [-1.0, 0.0], [0.5, 0.1]).logpdf),
    "flat": (cdajax.Flat(), np.zeros_like),
}


def log_likelihood(link, eta, y, size):
    if link == "log":
        return y * eta - size * np.exp(eta)
    log_cdf = special.log_expit if link == "logit" else special.log_ndtr
    return y * log_cdf(eta) + (size - y) * log_cdf(-eta)


class Problem(NamedTuple):
    model: object
    link: str
    prior: str

    def moments(self, rows=None):
        """The posterior means of `features`. ``rows(eta, y, size)`` replaces the rows' log likelihoods."""
        rows = rows or (lambda *row: log_likelihood(self.link, *row))
        grid = np.stack(np.meshgrid(np.linspace(-16, 4, 401), np.linspace(-3, 4, 281)), -1).reshape(-1, 2)
        log_density = rows(grid @ X.T + OFFSET, Y * WEIGHTS, TRIALS * WEIGHTS).sum(-1)
        return special.softmax(log_density + PRIORS[self.prior][1](grid).sum(-1)) @ features(grid)


@cache
def problem(link, prior):
    """Rows with trials or exposure, weights and offsets, some of them equal and some empty."""
    family = {"family": "poisson", "exposure": TRIALS} if link == "log" else {"family": "binomial", "trials": TRIALS}
    model = cdajax.from_arrays(X, Y, link=link, weights=WEIGHTS, offset=OFFSET, prior=PRIORS[prior][0], **family)
    return Problem(model, link, prior)


def features(points):
    """Each coordinate, and each product of two."""
    first, second = np.triu_indices(points.shape[-1])
    return np.concatenate([points, points[..., first] * points[..., second]], -1)


def run(algorithm, position, chains=128, steps=500, burn_in=150, record=lambda position: position["beta"]):
    """Return draws (chains, steps, ...) and their infos, from a program compiled afresh."""

    def step(state, key):
        state, info = algorithm.step(key, state)
        return state, (record(state.position), info)

    def chain(key):
        start = algorithm.init(jax.tree.map(jnp.asarray, position))
        return jax.lax.scan(step, start, jax.random.split(key, burn_in + steps))[1]

    result = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains))
    return jax.tree.map(lambda values: np.asarray(values[:, burn_in:]), result)


def worst_error(draws, moments):
    """The largest error in a mean or a covariance, in standard errors found from the spread of the chains."""
    width = draws.shape[-1]
    center = np.asarray(moments[:width])
    means = features(draws - center).mean(1)
    errors = (means.mean(0) - (moments - features(center))) / stats.sem(means)
    assert np.isfinite(errors).all()
    return np.abs(errors).max()
