"""One joint-distribution test for every exact sampler of a regression."""

import jax
import numpy as np
import pytest

import cdajax
from cdajax.adaptation.paper import PLANNERS
from cdajax.kernels import cda
from cdajax.sampling.planners import find_planner
from tests.checks import Z_LIMIT, inverse_link
from tests.datasets import KINDS
from tests.joint import joint_errors

X = np.array([[1.0, -1.0], [1.0, 0.3], [1.0, 1.5]])
OFFSET = np.array([0.2, -0.4, 0.0])
LOC, SCALE, DF, TRIALS = np.array([-1.5, 0.2]), np.array([0.8, 0.5]), 4, 3
THINNED = {"radius": 2.5, "trajectory": False}

SAMPLERS = [
    *(("cda", kind, "normal", THINNED) for kind in KINDS),
    ("cda", "logit", "student", {"latent": "polya_gamma", "size": 2, "trajectory": False}),
    ("cda", "poisson", "student", {"radius": 2.5, "trajectory": True}),
    ("nuts", "cloglog", "student", {}),
    ("paper_cda", "logit", "student", {}),
    ("paper_cda", "probit", "normal", {}),
    ("paper_cda", "poisson", "normal", {}),
    ("paper_cda_optimized", "logit", "normal", {}),
    ("da", "logit", "normal", {}),
    ("da", "probit", "student", {}),
    ("px_da", "probit", "normal", {}),
    ("scaled_da", "logit", "normal", {}),
    ("metropolis", "negative_binomial", "normal", {}),
]


def errors(sampler, kind, prior, options):
    # CDA's proposal is so near the posterior that a fault in its accept takes more replicates to show.
    count, replicates = (600_000, 12_000) if sampler == "cda" else (300_000, 4000)
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(count, 2)) if prior == "normal" else rng.standard_t(DF, size=(count, 2))
    positions = {"beta": LOC + SCALE * noise}
    eta = np.minimum(positions["beta"] @ X.T + OFFSET, 20)  # no such draw gives an outcome common enough to be used
    keywords = KINDS[kind] | {
        "prior": cdajax.Normal(LOC, SCALE) if prior == "normal" else cdajax.StudentT(DF, LOC, SCALE)
    }
    if kind == "negative_binomial":
        dispersion = np.abs(rng.standard_cauchy((count, 1)))
        positions["log_dispersion"] = np.log(dispersion[:, 0])
        y = rng.poisson(np.exp(eta) * rng.gamma(dispersion, 1 / dispersion, eta.shape))
    elif kind == "poisson":
        y = rng.poisson(np.exp(eta))
    else:
        y, keywords = rng.binomial(TRIALS, inverse_link(kind, eta)), keywords | {"family": "binomial", "trials": TRIALS}

    def plan_for(y):
        model = cdajax.from_arrays(X, y, offset=OFFSET, **keywords)
        return find_planner(model, sampler, options)(model, jax.random.key(0), 4, 50, **options)

    return joint_errors(positions, y, plan_for, replicates=replicates)


def test_no_exact_sampler_is_left_out():
    exact = {name for name in PLANNERS if not name.startswith("approximate")}
    assert exact | {"cda", "nuts"} == {sampler for sampler, *_ in SAMPLERS}


SLOW = [("cda", "negative_binomial"), ("cda", "cloglog"), ("cda", "probit")]


@pytest.mark.parametrize(
    "sampler, kind, prior, options",
    [pytest.param(*case, marks=pytest.mark.long) if case[:2] in SLOW else case for case in SAMPLERS],
)
def test_a_step_keeps_the_joint_distribution(sampler, kind, prior, options):
    assert errors(sampler, kind, prior, options).max() < Z_LIMIT


def test_a_planted_bug_is_caught(monkeypatch):
    """On three rows the proposal is nearly exact, so leaving out the whole accept would barely show."""
    monkeypatch.setattr(cda.Calibration, "surrogate_loss", lambda self, whitened: 0.0)
    jax.clear_caches()
    assert errors("cda", "poisson", "normal", THINNED).max() > Z_LIMIT
    jax.clear_caches()
