"""A frame of blocks on two large correlated terms that are crossed, where the blocks alone are off."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cdajax
from cdajax.calibration.block_frame import build_block_frame
from cdajax.kernels.moves.hamiltonian import _by_group
from tests.checks import ess


@pytest.fixture(scope="module")
def crossed():
    rng = np.random.default_rng(0)
    (person, item), x = np.indices((36, 34)).reshape(2, -1), rng.choice([-0.5, 0.5], 36 * 34)
    effects = rng.normal(size=(36, 2))[person] + rng.normal(size=(34, 2))[item]
    y = rng.poisson(np.exp(1.5 + 0.7 * effects[:, 0] + 0.3 * x * effects[:, 1]))
    table = {"y": y, "x": x, "person": person, "item": item}
    return cdajax.from_formula("y ~ x + (x|person) + (x|item)", table, family="poisson")


@pytest.mark.long
def test_the_corrected_frame_is_undone_by_its_scores_and_makes_the_posterior_round(crossed):
    fit = crossed.approximation
    frame = build_block_frame(crossed, fit)
    stacked, hypers = frame.stacked(crossed), frame._unscaled(crossed, fit.hypers) / frame.hyper_scale

    def unknowns(frame, scores):
        return _by_group(crossed, frame.place(crossed, stacked, jax.numpy.append(hypers, scores))[0])

    def log_density(scores, frame):
        at = unknowns(frame, scores)
        return crossed.log_prior(at) - crossed.losses(crossed.predictor(at), at.theta).sum()

    scores = np.random.default_rng(1).normal(size=len(fit.blocks.center))
    again = jax.jit(lambda scores: frame.scores(crossed, stacked, unknowns(frame, scores))[0])(scores)
    assert_allclose(again, np.append(hypers, scores), atol=1e-8)
    plain = build_block_frame(crossed, fit._replace(blocks=type(fit.blocks)(**vars(fit.blocks) | {"correction": None})))
    corrected, without = (
        np.linalg.eigvalsh(-jax.jit(jax.hessian(log_density))(0 * scores, own)) for own in (frame, plain)
    )
    assert without[0] < 0.05 and corrected[0] > 0.4 and corrected[-1] < 2


@pytest.mark.long
def test_the_intercept_mixes(crossed):
    assert ess(cdajax.sample(crossed, draws=500, progress=False).posterior["beta"]).min() > 800
