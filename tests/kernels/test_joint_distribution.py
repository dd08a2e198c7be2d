"""One joint-distribution test for every exact sampler of a regression."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.mcmc import proposal

import cdajax
from cdajax.calibration.matched import Calibration
from cdajax.kernels import base, cda, nuts
from cdajax.kernels.moves import jumps, lines, trajectory
from cdajax.kernels.moves.gibbs import Gibbs
from cdajax.kernels.moves.jumps import Jumps
from cdajax.kernels.moves.lines import Lines
from cdajax.paper.kernels import cda as paper_cda, metropolis, px_da, scaled_da, sweep
from cdajax.paper.planners import PLANNERS
from cdajax.sampling.settings import find_planner
from tests.checks import Z_LIMIT, inverse_link
from tests.datasets import KINDS
from tests.joint import joint_errors
from tests.planted import CAUGHT, accept_above, compile_afresh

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


def errors(sampler, kind, prior, options, spoil=None):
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
        plan = find_planner(model, sampler, options)(model, jax.random.key(0), 4, 50)
        parameters = plan.sampler.parameters | ({"moves": spoil(plan.sampler.parameters["moves"])} if spoil else {})
        return plan._replace(sampler=replace(plan.sampler, parameters=parameters))

    return joint_errors(positions, y, plan_for, replicates=replicates)


def test_no_exact_sampler_is_left_out():
    exact = {name for name in PLANNERS if not name.startswith("approximate")}
    assert exact | {"cda", "nuts"} == {sampler for sampler, *_ in SAMPLERS}


SLOW = [
    *(("cda", kind, "student") for kind in ("logit", "poisson")),
    *(("cda", kind, "normal") for kind in ("negative_binomial", "cloglog", "probit")),
]


@pytest.mark.parametrize(
    "sampler, kind, prior, options",
    [pytest.param(*case, marks=pytest.mark.long) if case[:3] in SLOW else case for case in SAMPLERS],
)
def test_a_step_keeps_the_joint_distribution(sampler, kind, prior, options):
    assert errors(sampler, kind, prior, options).max() < Z_LIMIT


def poor_surrogate(moves):
    """On three rows the tuned proposal is nearly exact. With this one, the accept has work to do."""
    calibration = moves.gibbs.calibration
    return moves._replace(gibbs=Gibbs(replace(calibration, gradient=np.asarray(calibration.gradient) + 0.5)))


def poor_trajectory(moves):
    return moves._replace(trajectory=replace(moves.trajectory, scale=1.3 * moves.trajectory.scale))


def steered_by_a_poor_surrogate(moves):
    """The steps are long, so that the momenta are squeezed by much."""
    gibbs = replace(poor_surrogate(moves).gibbs, num_sweeps=0)
    guide, scale = trajectory.SurrogateGuide(gibbs.calibration), gibbs.calibration.scale
    return moves._replace(gibbs=gibbs, trajectory=trajectory.Trajectory(guide, scale, np.float64(1), np.int32(2)))


def made_up_moves(moves):
    """This posterior has one mode and no long tail, but any lines and any modes must leave it as it is."""
    calibration, directions = moves.gibbs.calibration, np.array([[0.6, 0.8], [1.0, 0.0]])
    steps, gauges = directions @ calibration.scale.T, directions @ calibration.whitening
    centers, scales = np.array([[0.0, 0.0], [0.4, -0.2]]), np.array([0.4 * np.eye(2), [[0.6, 0.1], [0.0, 0.3]]])
    shapes = scales, np.linalg.inv(scales), np.log([0.7, 0.3]), np.linalg.slogdet(scales)[1]
    return moves._replace(
        lines=Lines(calibration.center, steps, gauges, np.int32(2), np.float64(0.3)),
        jumps=Jumps(calibration.center + centers, *shapes),
    )


GIBBS = "cda", "poisson", "normal", THINNED, poor_surrogate
STEERED = "cda", "poisson", "student", {"trajectory": True}, poor_trajectory
ALONE = "cda", "poisson", "normal", THINNED, steered_by_a_poor_surrogate
ROAMING = "cda", "poisson", "normal", {"trajectory": False}, made_up_moves
long = pytest.mark.long


@pytest.mark.parametrize(
    "case",
    [GIBBS, *(pytest.param(case, marks=long) for case in (STEERED, ALONE, ROAMING))],
    ids=["surrogate", "trajectory", "trajectory on the surrogate", "lines and jumps"],
)
def test_a_poor_proposal_keeps_the_joint_distribution(case):
    assert errors(*case).max() < Z_LIMIT


def test_always_accepting_is_caught(monkeypatch):
    accept_above(monkeypatch, base)
    compile_afresh(monkeypatch, cda)
    assert errors(*GIBBS).max() > CAUGHT


@long
@pytest.mark.parametrize("move", ["integrate", "walk", "jump"])
def test_always_accepting_one_later_move_is_caught(move, monkeypatch):
    module = {"integrate": trajectory, "walk": lines, "jump": jumps}[move]
    right = getattr(module, move)

    def irresistible(*arguments):
        new, log_factor, *rest = right(*arguments)
        return new, log_factor + jnp.inf, *rest

    monkeypatch.setattr(module, move, irresistible)
    compile_afresh(monkeypatch, cda)
    assert errors(*(STEERED if move == "integrate" else ROAMING)).max() > CAUGHT


@long
def test_a_trajectory_without_its_kinetic_energy_is_caught(monkeypatch):
    def without(*arguments, right=trajectory.integrate):
        change, kinetic_fall, energy_fall = right(*arguments)
        return change, 0 * kinetic_fall, energy_fall

    monkeypatch.setattr(trajectory, "integrate", without)
    compile_afresh(monkeypatch, cda)
    assert errors(*ALONE).max() > CAUGHT


@long
def test_nuts_that_ignores_its_energy_is_caught(monkeypatch):
    """Giving every point of a trajectory the same weight is how NUTS would always accept. Warm-up stays sound."""
    factory = nuts.as_top_level_api

    def faulty(*arguments, **options):
        algorithm = factory(*arguments, **options)

        def step(key, state):
            with monkeypatch.context() as patch:
                patch.setattr(proposal, "safe_energy_diff", lambda old, new: jnp.where(new < jnp.inf, 0.0, -jnp.inf))
                return algorithm.step(key, state)

        return algorithm._replace(step=step)

    monkeypatch.setattr(nuts, "as_top_level_api", faulty)
    assert errors("nuts", "cloglog", "student", {}).max() > CAUGHT


@long
def test_leaving_the_surrogate_out_of_the_accept_is_caught(monkeypatch):
    monkeypatch.setattr(Calibration, "surrogate_rise", lambda self, old, new: 0.0)
    compile_afresh(monkeypatch, cda)
    assert errors("cda", "poisson", "normal", THINNED).max() > CAUGHT


@long
@pytest.mark.parametrize(
    "kernel, case",
    [
        (paper_cda, ("paper_cda", "probit", "normal", {})),
        (scaled_da, ("scaled_da", "logit", "normal", {})),
        (metropolis, ("metropolis", "negative_binomial", "normal", {})),
    ],
    ids=["paper_cda", "scaled_da", "metropolis"],
)
def test_always_accepting_is_caught_in_the_papers_kernels(kernel, case, monkeypatch):
    """Plain data augmentation has no accept, and that of PX-DA has a test of its own.

    The calibrated kernel has one accept for all links and calibrations. On three rows, only probit's has much to do.
    """
    accept_above(monkeypatch, sweep)
    compile_afresh(monkeypatch, kernel)
    assert case in SAMPLERS and errors(*case).max() > CAUGHT


def px_da_errors():
    """The factor's proposal is furthest from its target with a single trial, and a prior off zero."""
    rng, count = np.random.default_rng(0), 500_000
    beta = rng.normal(3, 3, (count, 1))
    y = 1 * (beta + rng.normal(size=(count, 1)) > 0)

    def plan_for(y):
        model = cdajax.from_arrays([[1.0]], y, link="probit", prior=cdajax.Normal(3, 3))
        return find_planner(model, "px_da", {})(model, jax.random.key(0), 4, 0)

    return joint_errors({"beta": beta}, y, plan_for, outcomes=2, replicates=50_000)


@long
def test_px_da_needs_its_accept(monkeypatch):
    assert px_da_errors().max() < Z_LIMIT
    accept_above(monkeypatch, px_da)
    compile_afresh(monkeypatch, px_da)
    assert px_da_errors().max() > CAUGHT
