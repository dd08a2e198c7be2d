import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cdajax
from cdajax.calibration import curvature
from cdajax.calibration.curvature import measure_curvature
from cdajax.calibration.frame import build_frame
from cdajax.calibration.leading_blocks import LeadingBlocks
from cdajax.models import Unknowns

ROWS = np.arange(600)
SHUFFLED = np.random.default_rng(0).permutation(600)
# The groups besides a slope, and the length of the tail.
CASES = {
    "the coefficients last": ([SHUFFLED % 3, ROWS % 7], 0),
    "a diagonal block last": ([SHUFFLED % 5, ROWS % 40, SHUFFLED % 70], 0),
    "a nested tail": ([SHUFFLED % 5, ROWS % 40, ROWS % 80], 2),
    "a crossed tail": ([SHUFFLED % 5, ROWS % 40, SHUFFLED % 70, ROWS], 3),
}


def build(case, monkeypatch):
    rng, (indices, tail) = np.random.default_rng(0), CASES[case]
    X = np.column_stack([np.ones(600), rng.normal(size=600)])
    groups = {f"g{k}": index for k, index in enumerate(indices)} | {"x|g": (rng.integers(4, size=600), X[:, 1])}
    y = rng.poisson(rng.gamma(1, size=600) * np.exp(sum(rng.normal(0, 0.5, 600)[index] for index in indices)))
    model = cdajax.from_arrays(X, y, family="negative_binomial", groups=groups, offset=rng.normal(0, 0.1, 600))
    monkeypatch.setattr(curvature, "_tail_length", lambda rows, entries: tail)
    measured = measure_curvature(model, model.approximation)
    return model, measured, build_frame(model, model.approximation, measured)


def flat_place(model, frame, scores):
    (theta, log_sds, (effects,), _), *_ = frame.place(model, frame.stacked(model), scores)
    return jnp.concatenate([theta[2:], log_sds, theta[:2], effects])


@pytest.mark.parametrize("case", ["the coefficients last", "a diagonal block last", "a crossed tail"])
def test_scores_invert_the_map_and_give_its_jacobian(case, monkeypatch):
    (model, _, frame), rng, errors = build(case, monkeypatch), np.random.default_rng(1), []
    there = jax.jit(lambda unknowns: frame.scores(model, frame.stacked(model), unknowns))
    back = jax.jit(lambda scores: (flat_place(model, frame, scores), jax.jacfwd(flat_place, 2)(model, frame, scores)))
    for _ in range(3):
        effects = tuple(rng.normal(size=term.count) for term in model.groups)
        unknowns = Unknowns(rng.normal(size=3), 2 * rng.normal(size=len(effects)), effects)
        scores, stretches = there(unknowns)
        flat, jacobian = map(np.asarray, back(scores))
        wanted = np.concatenate([unknowns.theta[2:], unknowns.log_sds, unknowns.theta[:2], *effects])
        np.testing.assert_allclose(flat, wanted, atol=1e-9)
        errors.append(np.linalg.slogdet(jacobian[:, jacobian.any(axis=0)])[1] - np.sum(stretches))
    np.testing.assert_allclose(errors, np.log(frame.hyper_scale).sum(), atol=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_standard_scores_give_the_approximation(case, monkeypatch):
    model, measured, frame = build(case, monkeypatch)
    fit = model.approximation
    hypers = frame.unscaled(np.append(fit.theta[2:], fit.log_sds)) / frame.hyper_scale

    def at(scores):
        return flat_place(model, frame, jnp.append(hypers, scores))[len(hypers) :]

    center, root = jax.jit(lambda zeros: (at(zeros), jax.jacfwd(at)(zeros)))(np.zeros(frame.pull.size))
    np.testing.assert_allclose(center, np.concatenate([fit.theta[:2], *fit.means]), atol=1e-9)
    root = np.asarray(root)[:, root.any(axis=0)]
    precisions = np.linalg.eigvalsh(root.T @ (measured.full + np.diag(measured.precisions)) @ root)
    # Only a tail whose terms cross is approximate.
    np.testing.assert_allclose(np.log(precisions), 0, atol=np.log(3) if case == "a crossed tail" else 1e-7)


def test_the_finest_terms_form_the_tail():
    def tail(*counts):
        groups = {f"g{count}": np.arange(3000) * 7 % count for count in counts}
        model = cdajax.from_arrays(np.arange(3000.0)[:, None], np.arange(3000) % 2, groups=groups)
        return curvature._tail_length(model.rows, 1)

    assert [tail(5, 100), tail(5, 100, 400), tail(5, 100, 2900), tail(5, 100, 400, 900), tail(800, 900)] == [
        0,
        0,
        1,
        2,
        2,
    ]


@pytest.mark.parametrize("scale", [3.0, 1e-3])
@pytest.mark.parametrize("levels", [{"a": 3}, {"a": 5, "b": 7, "c": 9, "d": 40, "e": 50}])
def test_a_frame_refitted_to_another_prior_is_the_one_that_would_be_built_for_it(levels, scale):
    rng = np.random.default_rng(0)
    groups = {name: rng.integers(count, size=500) for name, count in levels.items()}
    X = np.column_stack([np.ones(500), rng.normal(size=500)])
    model = cdajax.from_arrays(X, rng.poisson(2.0, 500), family="poisson", groups=groups)
    fit = model.approximation
    given = model.given(prior=cdajax.Normal(fit.theta @ model.to_user.T, scale))
    own, wanted = (build_frame(each, fit, curvature.measure_curvature(each, fit)) for each in (model, given))
    found = LeadingBlocks.of(own, model, fit).refit(own, given.prior)

    def covariance(frame):
        def place(scores):
            unknowns = frame.place(model, frame.stacked(model), scores)[0]
            return jnp.concatenate([unknowns.theta, *unknowns.effects])

        hypers = frame.unscaled(fit.log_sds) / frame.hyper_scale
        slopes = jax.jit(jax.jacfwd(place))(np.append(hypers, np.zeros(frame.pull.size)))[:, len(hypers) :]
        return slopes @ slopes.T

    np.testing.assert_allclose(covariance(found), covariance(wanted), atol=1e-9)
