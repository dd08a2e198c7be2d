import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cdajax
from cdajax.inference import predictor, results
from cdajax.sampling.result import import_arviz
from tests.checks import Z_LIMIT, errors_between, log_likelihood
from tests.inference.fits import FAMILIES, effects, linear, made_up_fit, table

pytestmark = pytest.mark.filterwarnings("ignore:.*(Pareto|Estimated shape)")

FRAME = table(60)


def pointwise(loo):
    return np.asarray(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i)


def totals(loo):
    return [loo.elpd, loo.p, loo.se] if hasattr(loo, "elpd") else [loo.elpd_loo, loo.p_loo, loo.se]


@pytest.mark.parametrize("groups", ["", "+ (1|g)"])
@pytest.mark.parametrize(("family", "link"), FAMILIES)
def test_each_users_row_has_scipys_log_likelihood_times_its_weight(family, link, groups):
    frame = FRAME.assign(t=1.0 + (FRAME.h > 0), w=FRAME.w / 2 * (FRAME.index != 5))
    y, n = frame.y if family == "bernoulli" else frame.k, frame.n if family == "binomial" else 1
    columns = {"trials": "n"} if family == "binomial" else {}
    columns |= {"exposure": "t"} if link in ("log", "cloglog") else {}
    model = cdajax.from_formula(f"{y.name} ~ h {groups}", frame, family=family, link=link, weights="w", **columns)
    assert len(getattr(model, "fixed", model).rows.y) <= 12
    result = made_up_fit(model, spread=0.1)
    eta = linear(result, frame.h) + (np.log(frame.t.values) if "exposure" in columns else 0)
    eta += effects(result, "g", frame.g) if groups else 0
    dispersion = result.posterior["dispersion"].values[..., None] if family == "negative_binomial" else None
    expected = log_likelihood(family if link == "log" else link, eta, y.values, np.asarray(n), dispersion)

    extended = cdajax.log_likelihood(model, result)
    counted = frame.w.values > 0
    assert_allclose(extended.log_likelihood["y"], (expected * frame.w.values)[..., counted], rtol=1e-8)
    assert_array_equal(extended.log_likelihood.row, frame.index[counted])
    assert_array_equal(extended.observed_data["y"], y[counted])
    assert not hasattr(result, "log_likelihood")


def test_the_constant_holds_for_a_trillion_trials():
    model = cdajax.from_arrays([[-27.0]], [3], family="binomial", trials=[1e12])
    result = made_up_fit(model, spread=0.01)
    result.posterior["beta"].values += 1 - result.posterior["beta"].values.mean()
    rate = 1e12 * np.exp(-27 * result.posterior["beta"].values)
    poisson = log_likelihood("poisson", np.log(rate), 3)
    assert_allclose(cdajax.log_likelihood(model, result).log_likelihood["y"], poisson, rtol=1e-8)


@pytest.mark.end_to_end
def test_arviz_takes_both_routes_and_they_agree(monkeypatch):
    arviz = import_arviz()
    monkeypatch.setattr(predictor, "BLOCK_CELLS", 400 * 7)
    frame = FRAME.assign(t=np.where(FRAME.k == 0, 1e-3, 1))
    whole, blocked = {}, {}
    for terms in ("a", "z + (1|g)"):
        model = cdajax.from_formula(f"k ~ {terms}", frame, family="poisson", exposure="t", weights="w")
        result = made_up_fit(model, draws=200, spread=0.1)
        whole[terms], blocked[terms] = cdajax.log_likelihood(model, result), cdajax.loo(model, result)
        expected, found = arviz.loo(whole[terms], pointwise=True), blocked[terms]
        is_flat = np.isnan(found.pareto_k.values)
        assert_array_equal(is_flat, frame.k == 0)
        assert_allclose(pointwise(found), pointwise(expected), atol=1e-7)
        assert_allclose(totals(found), totals(expected), atol=1e-5)
        assert_allclose(found.pareto_k[~is_flat], expected.pareto_k[~is_flat], atol=1e-8)
        assert "60" in str(found)
    tables = [arviz.compare(fits).select_dtypes("number") for fits in (whole, blocked)]
    pd.testing.assert_frame_equal(*tables, atol=1e-4)


def test_loo_warns_once_of_influential_rows():
    model = cdajax.from_formula("k ~ x", FRAME, family="poisson")
    with pytest.warns(UserWarning, match=r"Pareto k of \d+ rows") as caught:
        assert cdajax.loo(model, made_up_fit(model, draws=200)).warning
    assert len(caught) == 1


def test_per_copy_gives_the_expanded_tables_values():
    copies = FRAME.loc[FRAME.index.repeat(FRAME.w)]
    weighted = cdajax.from_formula("k ~ z", FRAME, family="negative_binomial", weights="w")
    expanded = cdajax.from_formula("k ~ z", copies, family="negative_binomial")
    result = made_up_fit(weighted, draws=200, spread=0.1)
    expected = cdajax.log_likelihood(expanded, result)
    assert_allclose(
        cdajax.log_likelihood(weighted, result, per_copy=True).log_likelihood["y"], expected.log_likelihood["y"]
    )
    assert_allclose(
        totals(cdajax.loo(weighted, result, per_copy=True)), totals(import_arviz().loo(expected)), atol=1e-3
    )
    assert cdajax.log_likelihood(weighted, result, draws=20).posterior.sizes["draw"] == 20


def test_what_cannot_be_computed_is_refused_with_the_cure(monkeypatch):
    model = cdajax.from_formula("y ~ z + (1|g)", FRAME, weights="t")
    for result, keywords, message in [
        (made_up_fit(model, keep=["beta"]), {}, "draws of 'u_g', which `keep` left out"),
        (made_up_fit(model), {"per_copy": True}, "whole weights"),
        (made_up_fit(model), {"draws": 5}, "at least 100"),
        (cdajax.sample_prior(model, draws=5, outcomes=False), {}, "no posterior"),
    ]:
        with pytest.raises(cdajax.InputError, match=message):
            cdajax.loo(model, result, **keywords)
    monkeypatch.setattr(results, "free_bytes", lambda: 1000)
    with pytest.raises(cdajax.InputError, match="Use cdajax.loo"):
        cdajax.log_likelihood(model, made_up_fit(model))


def weighted_and_copied(formula, **keywords):
    frame = FRAME.assign(w=FRAME.w * (FRAME.index % 7 > 0))
    copies = frame.loc[frame.index.repeat(frame.w)]
    return cdajax.from_formula(formula, frame, weights="w", **keywords), cdajax.from_formula(
        formula, copies, **keywords
    )


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        ("y ~ x + a", {}),
        ("k ~ x + (1|g)", {"family": "binomial", "link": "probit", "trials": "n"}),
        ("k ~ x + a", {"family": "negative_binomial", "exposure": "t"}),
    ],
)
def test_a_weight_of_k_gives_the_log_posterior_of_k_copies(formula, keywords):
    models, rng = weighted_and_copied(formula, **keywords), np.random.default_rng(0)
    labels = models[0].labels()
    shapes = {name if name in labels else f"log_{name}": name for name in models[0].variable_names}
    for _ in range(3):
        position = {
            key: rng.normal(0, 0.3, len(labels[name][1]) if name in labels else ()) for key, name in shapes.items()
        }
        assert_allclose(*(jax.jit(type(model).logdensity_fn)(model, position) for model in models), rtol=1e-12)


@pytest.mark.long
def test_a_weight_of_k_gives_the_draws_of_k_copies_and_loo_prefers_the_true_model():
    models = weighted_and_copied("k ~ x + a", family="negative_binomial", exposure="t")
    fits = [cdajax.sample(model, draws=4000, seed=seed, progress=False) for seed, model in enumerate(models)]
    draws = [np.dstack([fit.posterior["beta"], np.log(fit.posterior["dispersion"])]) for fit in fits]
    assert errors_between(*draws).max() < Z_LIMIT

    rng = np.random.default_rng(0)
    frame = {"x": rng.normal(size=5000), "noise": rng.normal(size=5000)}
    frame["y"] = rng.random(5000) < 0.01 * np.exp(frame["x"])
    models = {name: cdajax.from_formula(f"y ~ {name}", frame) for name in ("noise", "x")}
    scores = {name: cdajax.loo(model, cdajax.sample(model, progress=False)) for name, model in models.items()}
    assert import_arviz().compare(scores).index[0] == "x"
    assert 1 < totals(scores["x"])[1] < 3  # two coefficients
