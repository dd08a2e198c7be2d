from functools import cache, partial

import jax
import numpy as np
import pytest

import cdajax
from cdajax import InputError, paper
from cdajax.kernels.chains import advance, chain_keys, start_chains
from cdajax.paper import samplers
from cdajax.paper.planners import PLANNERS
from cdajax.sampling.settings import find_planner
from tests.paper.kernels.reference import LIMIT, problem, worst_error

KEY = jax.random.key(0)
X = np.column_stack([np.ones(12), np.arange(12) // 2])
Y = np.array([0, 1, 0, 0, 0, 0, 1, 1, 0, 0, 0, 1])
long = partial(pytest.param, marks=pytest.mark.long)

MODELS = {
    "logit": {},
    "probit": {"link": "probit"},
    "cloglog": {"link": "cloglog"},
    "poisson": {"family": "poisson"},
    "negative_binomial": {"family": "negative_binomial"},
    "flat": {"prior": cdajax.Flat()},
    "flat_poisson": {"family": "poisson", "prior": cdajax.Flat()},
    "fractional": {"link": "probit", "weights": 0.3},
    "huge": {"link": "probit", "family": "binomial", "trials": 1e9},
    "no_zeros": {"weights": Y},
    "sites": {"groups": np.arange(12)},
    "poisson_sites": {"family": "poisson", "groups": np.arange(12)},
    "probit_sites": {"link": "probit", "groups": np.arange(12)},
    "grouped": {"groups": np.arange(12) % 3},
    "crossed": {"groups": {"a": np.arange(12), "b": np.arange(12) % 3}},
    "slopes": {"groups": {"a": (np.arange(12), X[:, 1] + 1)}},
}


def plan_for(name, model, key, chains, warmup, **options):
    return find_planner(model, name, options)(model, key, chains, warmup)


@cache
def model_of(kind):
    return cdajax.from_arrays(X, Y, **MODELS[kind])


def draw(plan, chains, length):
    states = start_chains(plan.sampler, plan.starts)
    return advance(plan.sampler, chain_keys(KEY, chains), states, 0, length, 1, length, None)


@pytest.mark.parametrize(
    ("name", "kind", "options", "message"),
    [
        ("px_da", "logit", {}, "logit link. The samplers that do are 'auto', 'cda', 'nuts', 'paper_cda'.*'da'"),
        ("paper_cda", "cloglog", {}, "are 'auto', 'cda', 'nuts', 'metropolis'.$"),
        ("approximate_nb_da", "negative_binomial", {}, "are 'auto', 'cda', 'nuts', 'metropolis'.$"),
        ("da", "poisson", {}, "'approximate_nb_da'"),
        ("approximate_subsampled_cda", "probit", {}, "'px_da'"),
        ("metropolis", "sites", {}, "mixed binomial.*'nuts', 'paper_cda', 'da'.$"),
        ("da", "poisson_sites", {}, "'paper_cda', 'approximate_nb_da'.$"),
        ("paper_cda", "probit_sites", {}, "are 'auto', 'cda', 'nuts'.$"),
        ("paper_cda", "grouped", {}, "3 levels for 12 rows.*'nuts'.$"),
        ("paper_cda", "crossed", {}, "2 group terms"),
        ("da", "slopes", {}, "random slope"),
        ("da", "fractional", {}, "`weights` must be whole"),
        ("paper_cda", "huge", {}, "1.2e\\+10 trials"),
        ("approximate_subsampled_da", "no_zeros", {}, "nothing to subsample"),
        ("da", "logit", {"r": 2}, "no option 'r'.*has none"),
        ("paper_cda", "logit", {"adaptation_step": 2}, "Did you mean 'adaptation_steps'"),
        ("paper_cda", "logit", {"accept": "joint"}, "no option 'accept'"),
        ("paper_cda", "logit", {"r": 2}, "both `r` and `b`"),
        ("paper_cda", "logit", {"r": [1, 0] * 6, "b": 0}, "`r` has 0 in row 1.*positive"),
        ("paper_cda", "logit", {"r": 1, "b": np.nan}, "`b` has nan"),
        ("paper_cda", "logit", {"r": "big", "b": 0}, "real number"),
        ("paper_cda", "logit", {"r": np.ones(5), "b": 0}, "each of the 12 rows"),
        ("paper_cda", "logit", {"r": np.ones(6), "b": np.zeros(12)}, "each of the 12 rows"),
        ("paper_cda", "logit", {"r": 1, "b": 0, "adaptation_steps": 5}, "one or the other"),
        ("paper_cda", "logit", {"adaptation_steps": 2.5}, "must be an integer"),
        ("paper_cda", "sites", {"r": np.ones(5), "b": 0}, "each of the 12 levels"),
        ("paper_cda", "sites", {"accept": "sites"}, "Did you mean 'site'"),
        ("paper_cda_optimized", "logit", {"information": "fisher"}, "'expected', 'observed'"),
        ("approximate_cda_gibbs", "flat", {"r": 0.1, "b": 0}, "improper.*Raise `r`"),
        ("approximate_nb_da", "flat_poisson", {"limit": 0.5}, "improper.*Raise `limit`"),
        ("approximate_nb_da", "poisson_sites", {"limit": 1}, "improper.*Raise `limit`"),
        ("approximate_nb_da", "poisson", {"limit": np.inf}, "`limit` is inf"),
        ("approximate_subsampled_cda", "logit", {"fraction": 1.5}, "at most 1"),
        ("approximate_subsampled_da", "logit", {"redraw": "no"}, "True or False"),
        ("scaled_da", "logit", {"alpha": 0}, "`alpha` is 0"),
        ("metropolis", "logit", {"scale": None}, "`scale` is None"),
    ],
)
def test_bad_input_is_refused_before_any_compiling(name, kind, options, message, caplog):
    model = model_of(kind)
    with jax.log_compiles(), pytest.raises(InputError, match=message):
        plan_for(name, model, KEY, 2, None, **options)
    assert "Compiling" not in caplog.text


def test_the_public_functions_check_the_model_too():
    with pytest.raises(InputError, match="does not suit"):
        paper.fisher_rule(model_of("cloglog"), {"beta": np.zeros(2)})
    with pytest.raises(InputError, match="Close over the model"):
        jax.jit(paper.da)(model_of("probit"))


@pytest.mark.parametrize("name", PLANNERS)
def test_approximate_samplers_say_so(name):
    model = model_of({"px_da": "probit", "approximate_nb_da": "poisson"}.get(name, "logit"))
    if name == "paper_cda_optimized":
        options = {"adaptation_steps": 0}
    else:
        options = {"r": 1.0, "b": 0.0} if "cda" in name else {}
    plan = plan_for(name, model, KEY, 2, 7, **options)
    assert (plan.name, plan.burn_in, plan.starts["beta"].shape) == (name, 7, (2, 2))
    assert (plan.approximation is not None) == name.startswith("approximate")


def test_a_subsample_is_a_shuffle_of_the_rows_without_events():
    def parameters(**options):
        return plan_for("approximate_subsampled_cda", model_of("logit"), KEY, 2, 0, **options).sampler.parameters

    merged = np.arange(1.0, 7)
    redrawn, fixed = (parameters(fraction=0.3, r=merged, b=0, redraw=redraw) for redraw in (True, False))
    assert redrawn["ones"].tolist() == np.flatnonzero(Y).tolist()
    assert sorted(redrawn["zeros"]) == np.flatnonzero(Y == 0).tolist() != redrawn["zeros"].tolist()
    assert (len(fixed["zeros"]), fixed["weight"]) == (3, 8 / 3)
    np.testing.assert_array_equal(fixed["r"], merged[model_of("logit").origin.index])


def test_adaptation_traces_r_and_freezes_it_at_the_last_position():
    model = problem("probit", "normal").model
    start = {"beta": np.array([-3.0, 0.0])}
    (state, parameters), info = paper.adaptation(model).run(KEY, start, 40)
    rule = jax.jit(paper.fisher_rule)
    assert info.r.shape == (40, len(model.rows.y)) and len(np.unique(info.r[:, 0])) > 3
    np.testing.assert_allclose(info.r[0], rule(model, start).r)
    np.testing.assert_allclose(parameters["r"], rule(model, state.position).r)


@pytest.mark.parametrize(
    ("name", "link", "options"),
    [
        ("paper_cda_optimized", "probit", {"information": "observed"}),
        long("paper_cda_optimized", "logit", {}),
        long("paper_cda_optimized", "log", {"information": "observed"}),
        long("paper_cda", "logit", {}),
        long("paper_cda", "logit", {"r": np.linspace(0.5, 1.2, 8), "b": np.linspace(0.7, -0.2, 8)}),
        long("approximate_subsampled_cda", "logit", {"fraction": 1.0}),
    ],
)
def test_a_planned_sampler_matches_quadrature(name, link, options):
    case = problem(link, "normal")
    draws = draw(plan_for(name, case.model, KEY, 64, None, **options), 64, 800).draws["beta"]
    assert worst_error(np.swapaxes(draws[200:], 0, 1), case.moments()) < LIMIT


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("paper_cda", "poisson_sites"),
        long("da", "sites"),
        long("approximate_nb_da", "poisson_sites"),
        long("approximate_cda_gibbs", "flat"),
        long("metropolis", "negative_binomial"),
    ],
)
@pytest.mark.long
def test_a_planned_sampler_moves_in_float32(name, kind):
    with jax.enable_x64(False):
        stretch = draw(plan_for(name, model_of(kind), KEY, 2, None), 2, 100)
    assert all(values.dtype == "float32" and np.isfinite(values).all() for values in stretch.draws.values())
    assert stretch.stats["acceptance_rate"].mean() > 0.2 and len(np.unique(stretch.draws["beta"][:, 0, 0])) > 20


def test_a_subsampled_sampler_adapts_on_one_subset_and_calibrates_every_row():
    model = paper.unmerge(model_of("logit"))
    sampler = plan_for("approximate_subsampled_cda", model, KEY, 2, 0, fraction=0.3, adaptation_steps=0).sampler
    rows = samplers.one_subset(sampler).model.rows
    assert (len(rows.y), rows.y.sum(), rows.size.sum()) == pytest.approx((4 + 3, 4, 12))
    np.testing.assert_allclose(sampler.parameters["r"], jax.jit(paper.fisher_rule)(model, model.initial_position()).r)
