"""The default kernel draws from the exact posterior."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
from scipy import special, stats

import cdajax
from cdajax.adaptation import thinning as planning
from cdajax.adaptation.survey import survey_rows
from cdajax.adaptation.thinning import build_thinning
from cdajax.calibration.matched import Calibration
from cdajax.kernels.judges import thinning
from cdajax.models.differences import remainder_changes
from tests.checks import PROBABILITIES, Z_LIMIT, errors_against_truth, ess, log_likelihood, quadrature
from tests.datasets import KINDS, draws_of, three_events, three_events_truth

truth_of = cache(three_events_truth)


def run(model, draws=10_000, dtype=None, **options):
    return cdajax.sample(model, sampler="cda", chains=4, draws=4 * draws, options=options, dtype=dtype, progress=False)


def assert_exact(result, truth):
    draws = draws_of(result)
    assert ess(draws, "bulk").min() > 50_000
    assert errors_against_truth(draws, *truth).max() < Z_LIMIT


def force_degree(monkeypatch, degree):
    def split(model, survey, is_forced):
        split = planning._split_rows(survey.measured(model, degree), is_forced)
        return split if degree == 2 else planning._with_third(model, split)

    monkeypatch.setattr(planning, "_cheapest_split", split)


def flat_model(kind="logit"):
    return cdajax.from_arrays(*three_events(), prior=cdajax.Flat(), **KINDS[kind])


@pytest.mark.parametrize("latent", ["inverse_gaussian", "polya_gamma"])
@pytest.mark.parametrize("trials", [10, 1e4, 1e9, 1e14])
def test_one_event_is_logit_beta(trials, latent):
    model = cdajax.from_arrays([[1.0]], [1], family="binomial", trials=[trials], prior=cdajax.Flat())
    mean = special.digamma(1) - special.digamma(trials - 1)
    sd = np.sqrt(special.polygamma(1, [1, trials - 1]).sum())
    quantiles = special.logit(-np.expm1(np.log1p(-np.array(PROBABILITIES)) / (trials - 1)))
    assert_exact(run(model, latent=latent), (mean, sd, quantiles))


@pytest.mark.parametrize(
    "kind", ["logit", *(pytest.param(kind, marks=pytest.mark.long) for kind in ("poisson", "probit", "cloglog"))]
)
def test_three_events_match_quadrature_with_the_thinned_accept(kind):
    result = run(flat_model(kind), radius=4.0)
    assert np.median(result.sample_stats["rows_read"]) < 2000
    assert_exact(result, truth_of(kind))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"latent": "polya_gamma", "num_sweeps": 2},
        pytest.param({"trajectory": True, "radius": 3.0}, marks=pytest.mark.long),
    ],
    ids=str,
)
@pytest.mark.long
def test_options_change_no_posterior(options):
    assert_exact(run(flat_model(), **options), truth_of("logit"))


@pytest.mark.long
def test_the_posterior_stays_right_when_half_the_steps_need_a_full_pass():
    result = run(flat_model(), radius=1.6)
    assert 0.4 < (result.sample_stats["rows_read"] == 2000).mean() < 0.7
    assert_exact(result, truth_of("logit"))


def test_float32():
    result = run(flat_model(), dtype="float32", radius=4.0)
    assert result.posterior["beta"].dtype == np.float32
    assert_exact(result, truth_of("logit"))


@pytest.mark.long
def test_a_student_t_prior():
    model = cdajax.from_arrays(*three_events(), prior=cdajax.StudentT(3, [-5, 0], [1, 0.3]))
    truth = three_events_truth("logit", lambda a, b: stats.t.logpdf(a, 3, -5, 1) + stats.t.logpdf(b, 3, 0, 0.3))
    assert_exact(run(model), truth)


@pytest.mark.long
def test_the_negative_binomial_matches_quadrature():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(0.2, 3, 400)
    y = rng.negative_binomial(0.7, 0.7 / (0.7 + 0.4 * exposure))
    model = cdajax.from_arrays(np.ones((400, 1)), y, family="negative_binomial", exposure=exposure, prior=cdajax.Flat())

    def logdensity(intercept, alpha):
        eta, phi = intercept[..., None] + np.log(exposure), np.exp(alpha)
        return log_likelihood("negative_binomial", eta, y, dispersion=phi[..., None]).sum(-1) - np.log(np.cosh(alpha))

    result = run(model, draws=6000, radius=4.0)
    assert np.median(result.sample_stats["rows_read"]) != 800
    assert_exact(result, quadrature(logdensity, [np.linspace(-1.5, -0.3, 150), np.linspace(-1.7, 1.8, 200)]))


@pytest.fixture
def fresh_programs():
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize(
    "bug",
    ["no thinned term", *(pytest.param(bug, marks=pytest.mark.long) for bug in ("no surrogate term", "no full pass"))],
)
def test_a_planted_bug_is_caught(bug, monkeypatch, fresh_programs):
    if bug == "no surrogate term":
        monkeypatch.setattr(Calibration, "surrogate_rise", lambda self, old, new: 0.0)
    else:
        name = "_batch_log_ratio" if bug == "no thinned term" else "_full_log_ratio"
        right = getattr(thinning, name)
        monkeypatch.setattr(
            thinning, name, lambda *args, **how: jax.tree.map(lambda part: 0 * part, right(*args, **how))
        )
    result = run(flat_model(), radius=1.6, trajectory=False)
    assert errors_against_truth(draws_of(result), *truth_of("logit")).max() > 2 * Z_LIMIT


@pytest.mark.parametrize("degree", [pytest.param(2, marks=pytest.mark.long), 3])
def test_either_degree_is_exact_and_a_wrong_cubic_term_is_caught(degree, monkeypatch):
    force_degree(monkeypatch, degree)
    assert_exact(run(flat_model(), radius=4.0), truth_of("logit"))
    if degree == 3:
        right = planning.third_derivatives
        monkeypatch.setattr(planning, "third_derivatives", lambda *arguments: right(*arguments) / 2)
        wrong = draws_of(run(flat_model(), radius=4.0, trajectory=False))
        assert errors_against_truth(wrong, *truth_of("logit")).max() > 2 * Z_LIMIT


def test_a_nan_proposal_is_a_rejection():
    model = flat_model()
    (state, parameters), _ = cdajax.calibration_adaptation(model, radius=4.0).run(
        jax.random.key(0), model.initial_position()
    )
    parameters["calibration"] = replace(parameters["moves"].gibbs.calibration, gradient=np.full(2, np.nan))
    after, info = jax.jit(cdajax.cda(model, **parameters).step)(jax.random.key(1), state)
    assert info.acceptance_rate == 0 and not info.is_accepted
    np.testing.assert_array_equal(after.position["beta"], state.position["beta"])


def test_a_surrogate_of_no_rows_is_exact_and_is_chosen_where_events_are_many():
    model = cdajax.from_arrays([[1.0]], [80], family="poisson", prior=cdajax.Flat())
    (_, parameters), _ = cdajax.calibration_adaptation(model).run(jax.random.key(0), model.initial_position())
    assert len(parameters["moves"].gibbs.calibration.shape) == 0
    truth = special.digamma(80), np.sqrt(special.polygamma(1, 80)), np.log(stats.gamma.ppf(PROBABILITIES, 80))
    assert_exact(run(model), truth)


@pytest.mark.parametrize("kind, degree", [("logit", 2), ("poisson", 2), ("logit", 3), ("cloglog", 3)])
def test_the_rate_covers_every_rows_remainders_at_both_points(kind, degree, monkeypatch):
    force_degree(monkeypatch, degree)
    model = flat_model(kind)
    center, scale = model.approximation[:2]
    tables, model = build_thinning(model, survey_rows(model, center, scale, radius=2.0)), jax.device_put(model)
    shares = np.asarray(tables.ticket_counts) / len(tables.tickets)

    def slack(old, new):
        sizes = sum(
            abs(remainder_changes(model.family, model.rows, center, 0 * end, end, degree)[0]) for end in (old, new)
        )
        rate = thinning.needed_rate(model.family, tables, old, new)
        return (sizes[shares > 0] / shares[shares > 0]).max() / rate

    points = np.random.default_rng(0).uniform(-1.41, 1.41, (2, 3000, 2)) @ scale.T
    # The bound is so nearly reached that a rate a fifth lower would fail.
    assert 0.8 < jax.jit(jax.vmap(slack))(*points).max() <= 1


@pytest.mark.parametrize("degree", [2, 3])
def test_the_expansion_and_the_light_remainders_add_up_to_the_loss(degree, monkeypatch):
    force_degree(monkeypatch, degree)
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(5000), rng.normal(size=(5000, 4))])
    model = cdajax.from_arrays(X, rng.random(5000) < 0.003)
    center, scale = model.approximation[:2]
    tables, model = build_thinning(model, survey_rows(model, center, scale, radius=4.0)), jax.device_put(model)
    change = scale @ rng.normal(size=5)
    remainders = remainder_changes(model.family, model.rows, center, 0 * change, change, degree)[0]
    total = tables.expansion.loss(model, change) + remainders[tables.ticket_counts > 0].sum()
    assert tables.expansion.degree == degree
    assert float(total) == pytest.approx(float(model.loss(center + change) - model.loss(center)), abs=1e-10)
