"""Each block against the normal distribution that it stands for, by dense linear algebra."""

import jax
import numpy as np
import pytest
from scipy import linalg

from cdajax.models.approximation.blocks.base import Given
from cdajax.models.approximation.blocks.chain import Chain
from cdajax.models.approximation.blocks.coupled import Coupled
from cdajax.models.approximation.blocks.spectral import Spectral
from cdajax.models.structures import Independent
from cdajax.models.structures.autoregressive import Autoregressive
from cdajax.models.structures.correlated import Correlated
from cdajax.models.structures.horseshoe import Shrinkage
from cdajax.models.structures.penalised import random_walk
from tests.structured import walk_roots


def positive_definite(rng, *shape):
    halves = rng.normal(size=(*shape, shape[-1] + 2))
    return halves @ halves.mT


def correlated(rng, width, levels, is_full, angle=0.6):
    """Only the first effect is correlated with the others directly, so they are products of its correlations."""
    structure = Correlated("g", (), terms=tuple("abcdefg"[:width]), count=width * levels)
    angles, log_sds = np.where(np.tril_indices(width, -1)[1] == 0, angle, 0), rng.normal(size=width)
    loadings = np.append(1, np.full(width - 1, np.tanh(angle)))
    corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    covariance = np.kron(corr * np.exp(log_sds + log_sds[:, None]), np.eye(levels))
    given = Given(structure, np.append(log_sds, angles))
    if is_full:
        information = positive_definite(rng, width * levels)
        return Coupled(information[None], levels), given, information, covariance
    own = positive_definite(rng, levels, width)
    information = np.einsum("lab,lm->albm", own, np.eye(levels)).reshape(len(covariance), -1)
    return Coupled(own, 1), given, information, covariance


def autoregression(rng, count, is_full, rho=-0.7):
    given = Given(Autoregressive(terms=("t",), count=count), np.array([0.3, np.arctanh(rho)]))
    covariance = np.exp(0.6) * linalg.toeplitz(rho ** np.arange(count))
    if is_full:
        information = positive_definite(rng, count)
        return Coupled(information[None], count), given, information, covariance
    own = rng.exponential(size=count) * (np.arange(count) % 3 != 1)
    return Chain(own), given, np.diag(own), covariance


def walk(rng, order):
    """The block is made at one scale, and used at another."""
    structure, information = random_walk("t", 9, order), positive_definite(rng, 9)
    block = Spectral.of_penalised(information, Given(structure, np.array([-1.0])))
    return block, Given(structure, np.array([0.5])), information, walk_roots(9, order).covariance(np.exp(0.5))


def independent(rng):
    information, given = positive_definite(rng, 5), Given(Independent(terms=("g",), count=5), np.array([0.4]))
    return Spectral.of_independent(information), given, information, np.exp(0.8) * np.eye(5)


def horseshoe(rng):
    own, hypers = rng.exponential(size=5), rng.normal(size=7)
    variances = 1 / (np.exp(-2 * (hypers[0] + hypers[2:])) + np.exp(-2 * hypers[1]))
    return Spectral(own), Given(Shrinkage(2, 4, 1, terms=("b",), count=5), hypers), np.diag(own), np.diag(variances)


TRACED = [(correlated, 3, 5, False), (correlated, 3, 4, True), (autoregression, 67, False)]
CASES = [
    *TRACED,
    *((correlated, 2, 3, is_full, angle) for is_full in (True, False) for angle in (0.6, -6.0)),
    (correlated, 7, 2, False),
    *((autoregression, count, False) for count in (3, 4, 5, 64, 65, 100, 128)),
    *((autoregression, 9, is_full, rho) for is_full in (True, False) for rho in (0.0, 0.9999)),
    *((walk, order) for order in (1, 2)),
    (independent,),
    (horseshoe,),
]


def name(case):
    return "-".join([case[0].__name__, *map(str, case[1:])])


@pytest.mark.parametrize("case", CASES, ids=name)
def test_a_block_maps_scores_to_its_normal_and_back(case):
    rng = np.random.default_rng(0)
    block, given, information, prior = case[0](rng, *case[1:])
    size = len(prior)
    covariance, (pull, scores) = np.linalg.solve(np.eye(size) + prior @ information, prior), rng.normal(size=(2, size))
    mean, stretches = block.place(given, block.turn(pull), np.zeros(size))
    root = np.column_stack([block.place(given, block.turn(pull), step)[0] - mean for step in np.eye(size)])
    np.testing.assert_allclose(mean, covariance @ pull, atol=1e-6)
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-6)

    found, same = block.scores(given, block.turn(pull), mean + root @ scores)
    np.testing.assert_allclose(found, scores, atol=1e-6)
    np.testing.assert_allclose(same, stretches)
    np.testing.assert_allclose(block.pull_for(given, mean), block.turn(pull), atol=1e-6)
    constant = np.linalg.slogdet(block.basis)[1] if getattr(block, "basis", None) is not None else 0
    assert stretches.sum() + constant == pytest.approx(np.linalg.slogdet(root)[1], abs=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("case", TRACED, ids=name)
def test_a_traced_block_has_the_hosts_values_and_slopes(case):
    rng = np.random.default_rng(0)
    block, given, _, prior = case[0](rng, *case[1:])
    pull, scores, weights = rng.normal(size=(3, len(prior)))

    def summary(hypers):
        effects, stretches = block.place(given._replace(hypers=hypers), pull, scores)
        return weights @ effects + stretches.sum()

    value, slopes = jax.jit(jax.value_and_grad(summary))(given.hypers)
    steps = 1e-6 * np.eye(len(slopes))
    assert value == pytest.approx(summary(given.hypers))
    differences = [(summary(given.hypers + step) - summary(given.hypers - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(slopes, differences, atol=1e-6)
