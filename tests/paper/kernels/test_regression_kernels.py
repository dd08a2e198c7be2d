from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from scipy import special, stats

import cdajax
from cdajax import paper
from cdajax.paper.augmentations import Probit
from cdajax.paper.kernels import metropolis, px_da, scaled_da
from tests.paper.kernels.reference import LIMIT, PRIORS, log_likelihood, problem, run, worst_error

START = {"beta": np.array([-2.0, 0.3])}
long = partial(pytest.param, marks=pytest.mark.long)


def calibrated(model):
    return paper.cda(model, *jax.jit(paper.fisher_rule)(model, START))


KERNELS = {
    "cda": (calibrated, ["logit", "probit", "log"]),
    "da": (paper.da, ["logit", "probit"]),
    "px_da": (paper.px_da, ["probit"]),
    "scaled_da": (paper.scaled_da, ["logit", "probit"]),
    "metropolis": (paper.metropolis, ["logit", "probit", "log"]),
    "fixed_metropolis": (partial(paper.metropolis, scale=1.7, local=False), ["logit"]),
}
QUICK = [
    ("cda", "logit", "student"),
    ("cda", "probit", "normal"),
    ("cda", "log", "flat"),
    ("da", "logit", "normal"),
    ("px_da", "probit", "normal"),
    ("scaled_da", "probit", "flat"),
    ("metropolis", "logit", "flat"),
]
CASES = [(name, link, prior) for name, (_, links) in KERNELS.items() for link in links for prior in PRIORS]


def error_of(name, link, prior):
    case = problem(link, prior)
    return worst_error(run(KERNELS[name][0](case.model), START)[0], case.moments())


@pytest.mark.parametrize(("name", "link", "prior"), [case if case in QUICK else long(*case) for case in CASES])
def test_exact_kernels_match_quadrature(name, link, prior):
    assert error_of(name, link, prior) < LIMIT


def untruncated(self, key, mean, trials):
    return trials.sign * jnp.abs(mean[trials.row] + jax.random.normal(key, trials.row.shape))


def without_linear_term(key, count, quadratic, linear, draw_factor=px_da.draw_factor):
    return draw_factor(key, count, quadratic, 0 * linear)


@pytest.mark.parametrize(
    ("case", "owner", "name", "bug"),
    [
        (("px_da", "probit", "normal"), px_da, "draw_factor", without_linear_term),
        (("metropolis", "logit", "flat"), metropolis, "log_proposal", lambda *_: 0.0),
        long(("scaled_da", "probit", "flat"), scaled_da, "log_ratio", lambda _, old, new: (old @ old - new @ new) / 3),
        long(("da", "probit", "normal"), Probit, "draw_standard", untruncated),
    ],
)
def test_a_planted_bug_fails(monkeypatch, case, owner, name, bug):
    monkeypatch.setattr(owner, name, bug)
    assert error_of(*case) > LIMIT


@pytest.mark.parametrize("link", ["probit", long("logit")])
def test_cda_gibbs_matches_its_surrogate_and_not_the_posterior(link):
    """It is CDA with the accept step removed, so this is that kernel's planted bug too. r and b vary by user row."""
    case, r, b = problem(link, "normal"), np.linspace(0.5, 2.5, 8), np.linspace(-0.6, 0.3, 8)
    draws, _ = run(paper.approximate_cda_gibbs(case.model, r, b), START)

    def surrogate(eta, y, size):
        if link == "probit":
            return log_likelihood(link, (eta + b) / np.sqrt(r), y, size)
        return log_likelihood(link, eta + b, y, r * size)

    assert worst_error(draws, case.moments(surrogate)) < LIMIT < worst_error(draws, case.moments())


@pytest.mark.long
def test_negative_binomial_da_matches_its_surrogate_and_not_the_posterior():
    case = problem("log", "normal")
    draws, _ = run(paper.approximate_nb_da(case.model, limit=4.0), START)

    def surrogate(eta, y, exposure):
        weights = np.array([1.0, 2, 1, 0, 0, 1, 1, 2])
        return y * eta - 4 * weights * np.log1p(np.exp(eta) * exposure / np.maximum(weights, 1) / 4)

    assert worst_error(draws, case.moments(surrogate)) < LIMIT < worst_error(draws, case.moments())


@pytest.mark.parametrize("link", ["logit", long("probit")])
def test_the_identity_calibration_accepts_every_proposal(link):
    algorithm = paper.cda(problem(link, "student").model, 1.0, 0.0)
    _, (states, info) = run_inference_algorithm(jax.random.key(0), algorithm, 300, initial_position=START)
    assert info.is_accepted.all()
    np.testing.assert_allclose(info.acceptance_rate, 1, atol=1e-12)
    assert len(np.unique(states.position["beta"][:, 0])) == 300


def test_px_da_takes_the_published_gibbs_step_when_there_is_no_linear_term():
    draw = jax.jit(jax.vmap(lambda key: px_da.draw_factor(key, 7, jnp.array(3.0), jnp.array(0.0))))
    factors, probabilities, _ = draw(jax.random.split(jax.random.key(0), 5000))
    assert (probabilities == 1).all()
    assert stats.kstest(3 * factors**2, stats.chi2(7).cdf).pvalue > 1e-4


@pytest.mark.parametrize("dtype", ["float32", long("float64")])
def test_one_event_in_1e14_trials(dtype):
    """Under a flat prior, n·e^θ is a standard exponential."""
    with jax.enable_x64(dtype == "float64"):
        model = cdajax.from_arrays([[1.0]], [1], family="binomial", trials=1e14, prior=cdajax.Flat())
        position = {"beta": np.array([-np.log(1e14)])}
        draws, info = run(paper.cda(model, *jax.jit(paper.fisher_rule)(model, position)), position)
    assert draws.dtype == dtype and info.acceptance_rate.mean() > 0.5
    assert worst_error(draws + np.log(1e14), [-np.euler_gamma, np.euler_gamma**2 + np.pi**2 / 6]) < LIMIT


@pytest.mark.long
def test_probit_is_right_forty_standard_deviations_out():
    model = cdajax.from_arrays([[1.0]], [1], link="probit", offset=-80.0, prior=cdajax.Normal(0, 1))
    grid = np.linspace(30, 50, 2001)
    weights = special.softmax(special.log_ndtr(grid - 80) - grid**2 / 2)
    draws, _ = run(paper.cda(model, 1.01, 0.0), {"beta": np.array([40.0])})
    assert worst_error(draws - 40, [weights @ (grid - 40), weights @ (grid - 40) ** 2]) < LIMIT


@pytest.mark.parametrize(("r", "redraw"), [(0.3, True), long(None, True), long(0.3, False)])
def test_subsampling_is_exact_when_the_rows_without_events_are_alike(r, redraw):
    """Every subset then gives the true likelihood, if its weight is right: 7 rows stand for 194."""
    model = cdajax.from_arrays(np.ones((200, 1)), np.arange(200) % 37 == 5, prior=cdajax.Flat())
    algorithm = paper.approximate_subsampled(model, jax.random.key(1), 0.035, r, r and 1.25, redraw)
    draws, _ = run(algorithm, {"beta": np.array([-3.5])})
    mean = special.digamma(6) - special.digamma(194)
    assert worst_error(draws, [mean, mean**2 + special.polygamma(1, [6, 194]).sum()]) < LIMIT


@pytest.mark.parametrize(
    ("build", "link"),
    [
        (partial(paper.cda, r=2.0, b=0.1), "probit"),
        (partial(paper.approximate_subsampled, key=jax.random.key(0), fraction=0.5, r=0.5, b=0.7), "logit"),
        (paper.approximate_nb_da, "log"),
        (paper.px_da, "probit"),
        (paper.scaled_da, "logit"),
        (paper.metropolis, "logit"),
    ],
)
def test_kernels_keep_float32_and_lower_for_cuda_and_tpu(build, link):
    with jax.enable_x64(False):
        algorithm = build(problem(link, "student").model)
        arguments = jax.eval_shape(lambda: (jax.random.key(0), algorithm.init(START)))
        exported = jax.export.export(jax.jit(algorithm.step), platforms=["cuda", "tpu"])(*arguments)
    assert {value.dtype.name for value in exported.out_avals} == {"float32", "bool"}
    assert "callback" not in exported.mlir_module()


def stationary_acceptance(r, n=10_000, size=400_000):
    """The acceptance rate of the paper's first example, with the sum of its n − 1 equal latents taken as normal."""
    rng, root, b = np.random.default_rng(0), np.sqrt(r), -3.7 * (np.sqrt(r) - 1)
    grid = np.linspace(-7, -2, 5001)
    old = rng.choice(grid, size, p=special.softmax(log_likelihood("probit", grid, 1, n)))
    mean = (old + b) / root
    hazard = np.exp(stats.norm.logpdf(mean) - special.log_ndtr(-mean))
    total = rng.normal(-(n - 1) * hazard, np.sqrt((n - 1) * (1 - hazard * (hazard - mean))))
    total += stats.norm.isf(rng.random(size) * special.ndtr(mean))
    new = old + root * rng.normal(total / n, n**-0.5)

    def log_weight(theta):
        return log_likelihood("probit", theta, 1, n) - log_likelihood("probit", (theta + b) / root, 1, n)

    return np.exp(np.minimum(log_weight(new) - log_weight(old), 0)).mean()


@pytest.mark.parametrize("r", [long(10), long(100), 1000, long(5000)])
def test_the_intercept_only_probit_accepts_as_an_independent_calculation_says(r):
    model = cdajax.from_arrays(np.ones((10_000, 1)), np.arange(10_000) == 0, link="probit", prior=cdajax.Flat())
    algorithm, sizes = paper.cda(model, r, -3.7 * (r**0.5 - 1)), (100, 20) if r == 1000 else (1000, 200)
    _, info = run(algorithm, {"beta": np.array([-3.8])}, 16, *sizes)
    rates = info.acceptance_rate.mean(1)
    assert abs(rates.mean() - stationary_acceptance(r)) < LIMIT * stats.sem(rates)
