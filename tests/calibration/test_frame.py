import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cdajax
from cdajax.calibration.frame import build_frame, measure_curvature
from cdajax.models import Unknowns


@pytest.fixture(scope="module", params=[(3, 7), (5, 40, 70)], ids=["the coefficients last", "a diagonal block last"])
def model(request):
    rng, n = np.random.default_rng(0), 600
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    groups = {f"g{count}": rng.permutation(n) % count for count in request.param}
    groups["x|g"] = rng.integers(4, size=n), X[:, 1]
    return cdajax.from_arrays(X, rng.poisson(rng.gamma(1, size=n)), family="negative_binomial", groups=groups)


def flat_place(model, frame, scores):
    (theta, log_sds, (effects,)), _ = frame.place(model, scores)
    return jnp.concatenate([theta[2:], log_sds, theta[:2], effects])


def test_scores_invert_the_map_and_give_its_jacobian(model):
    fit, rng = model.approximation, np.random.default_rng(1)
    frame, errors = build_frame(model, fit, measure_curvature(model, fit)), []
    there = jax.jit(lambda unknowns: frame.scores(model, unknowns))
    back = jax.jit(lambda scores: (flat_place(model, frame, scores), jax.jacfwd(flat_place, 2)(model, frame, scores)))
    for _ in range(3):
        effects = tuple(rng.normal(size=term.count) for term in model.groups)
        unknowns = Unknowns(rng.normal(size=3), 2 * rng.normal(size=len(effects)), effects)
        scores, log_sds = there(unknowns)
        flat, jacobian = map(np.asarray, back(scores))
        wanted = np.concatenate([unknowns.theta[2:], unknowns.log_sds, unknowns.theta[:2], *effects])
        np.testing.assert_allclose(flat, wanted, atol=1e-9)
        errors.append(np.linalg.slogdet(jacobian[:, jacobian.any(axis=0)])[1] - np.sum(log_sds))
    np.testing.assert_allclose(errors, np.log(frame.hyper_scale).sum(), atol=1e-8)


def test_standard_scores_give_the_approximation(model):
    fit = model.approximation
    curvature = measure_curvature(model, fit)
    frame = build_frame(model, fit, curvature)
    count = len(frame.hyper_center)
    shift = jax.jit(jax.vmap(lambda scores: flat_place(model, frame, scores)[count:]))
    center, *moved = np.asarray(shift(np.pad(np.eye(frame.center.size), [(1, 0), (count, 0)])))
    np.testing.assert_allclose(center, np.concatenate([fit.theta[:2], *fit.means]), atol=1e-10)
    np.testing.assert_allclose((moved - center).T @ (moved - center), curvature.covariance, atol=1e-10)
