import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cdajax
from cdajax import InputError, predict
from cdajax.inference import predictions, predictor, results
from tests.checks import Z_LIMIT, inverse_link
from tests.inference.fits import FAMILIES, effects, linear, made_up_fit, table

TRAINING, NEW = table(), table(6, seed=1)
MIXED = "k ~ x + (1|g/h) + (0 + z|g) + (1|a)"


def model_of(family, link, formula="x + offset(z)", frame=TRAINING):
    columns = {"trials": "n"} if family == "binomial" else {}
    columns |= {"exposure": "t"} if link in ("log", "cloglog") else {}
    outcome = "y" if family == "bernoulli" else "k"
    return cdajax.from_formula(f"{outcome} ~ {formula}", frame, family=family, link=link, **columns)


@pytest.mark.parametrize(("family", "link"), FAMILIES)
def test_each_scale_uses_the_new_offset_exposure_and_trials(family, link):
    model = model_of(family, link, "scale(x) + offset(z)")
    result = made_up_fit(model)
    eta = linear(result, (NEW.x - TRAINING.x.mean()) / TRAINING.x.std(ddof=0)) + NEW.z.to_numpy()
    eta += np.log(NEW.t.to_numpy()) if link in ("log", "cloglog") else 0
    mean = np.exp(eta) if link == "log" else inverse_link(link, eta)
    response = predict(model, result, NEW[["x", "z", "t"]])
    assert response.dims == ("chain", "draw", "row")
    assert_allclose(response, mean, rtol=1e-10)
    assert_allclose(predict(model, result, NEW, kind="link"), eta, atol=1e-12)
    assert_allclose(predict(model, result, NEW, kind="expected"), mean * (NEW.n.values if family == "binomial" else 1))
    assert_allclose(predict(model, result, kind="expected"), predict(model, result, TRAINING, kind="expected"))


@pytest.mark.parametrize(("family", "link"), FAMILIES)
def test_outcomes_have_the_familys_distribution(family, link):
    model = model_of(family, link, "z")
    result = made_up_fit(model, draws=2000)
    if family == "negative_binomial":
        result.posterior["dispersion"].values *= 4  # far from its own reciprocal
    mean, outcomes = (predict(model, result, NEW, kind=kind).values for kind in ("response", "outcome"))
    if family == "negative_binomial":
        dispersion = result.posterior["dispersion"].values[..., None]
        truth = stats.nbinom(dispersion, dispersion / (dispersion + mean))
    else:
        truth = stats.poisson(mean) if link == "log" else stats.binom(NEW.n.values if family == "binomial" else 1, mean)
    uniform = truth.cdf(outcomes - 1) + np.random.default_rng(0).random(mean.shape) * truth.pmf(outcomes)
    assert outcomes.dtype == np.int64 and stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_doubling_the_exposure_doubles_the_predicted_count(family):
    model = model_of(family, "log", "z + (1|g)")
    result = made_up_fit(model, draws=2000)
    once = predict(model, result, NEW)
    assert_allclose(predict(model, result, NEW.assign(t=2 * NEW.t)), 2 * once)
    assert_allclose(predict(model, result, NEW.drop(columns="t"), exposure=2 * NEW.t), 2 * once)
    gaps = (predict(model, result, NEW.assign(t=2 * NEW.t), kind="outcome") - 2 * once).values
    assert abs(gaps.mean()) < Z_LIMIT * gaps.std() / np.sqrt(gaps.size)


def test_no_exposure_predicts_nothing():
    frame = TRAINING.assign(t=TRAINING.t * (TRAINING.k > 0))
    model = model_of("poisson", "log", frame=frame)
    result, none = made_up_fit(model), frame.t.values == 0
    for new in (None, frame):
        assert_array_equal(predict(model, result, new).max(["chain", "draw"]) == 0, none)
        assert not predict(model, result, new, kind="outcome").values[..., none].any()
        assert predict(model, result, new, kind="link", interval=0.9)[none.argmax()].values.tolist() == [
            -np.inf, 0, -np.inf, -np.inf,
        ]  # fmt: skip


def test_nested_crossed_and_slope_effects_add_up_for_new_and_merged_training_rows():
    frame = pd.concat([TRAINING, TRAINING[::-1]]).set_axis(np.arange(80) * 10)
    model = cdajax.from_formula(MIXED, frame, family="poisson")
    result = made_up_fit(model)
    fixed = linear(result, frame.x)
    eta = fixed + effects(result, "g", frame.g) + effects(result, "g:h", frame.g + ":" + frame.h.astype(str))
    eta += effects(result, "z|g", frame.g) * frame.z.values + effects(result, "a", frame.a)
    assert len(model.rows.y) == 40
    for new in (None, frame):
        predicted = predict(model, result, new, kind="link")
        assert_allclose(predicted, eta, atol=1e-12)
        assert_array_equal(predicted.row, frame.index)
    for new in (None, frame[["x"]]):
        assert_allclose(predict(model, result, new, kind="link", group_effects=False), fixed, atol=1e-12)


def test_an_unseen_group_gets_one_effect_per_draw_from_the_group_distribution():
    model = cdajax.from_formula("y ~ (1|g) + (0 + z|g) + (1|g:h)", TRAINING)
    result = made_up_fit(model, draws=2000, spread=1)
    new = {"g": ["new", "new", "other", "new", "p", "new"], "h": [0, 0, 0, 0, 9, 1], "z": [0, 0, 0, 2, 0, 0]}
    eta = predict(model, result, new, kind="link").values - result.posterior["beta"].values
    sd = {name: result.posterior[f"sd_{name}"].values for name in ("g", "z|g", "g:h")}
    assert_array_equal(eta[..., 0], eta[..., 1])
    standard = [
        eta[..., 0] / np.hypot(sd["g"], sd["g:h"]),
        eta[..., 2] / np.hypot(sd["g"], sd["g:h"]),
        (eta[..., 3] - eta[..., 0]) / (2 * sd["z|g"]),
        (eta[..., 4] - effects(result, "g", "p")[..., 0]) / sd["g:h"],
    ]
    for values in [*standard, (eta[..., 5] - eta[..., 0]) / (2**0.5 * sd["g:h"])]:
        assert stats.kstest(values.ravel(), "norm").pvalue > 1e-4
    assert np.abs(np.corrcoef([values.ravel() for values in standard]) - np.eye(4)).max() < Z_LIMIT / 4000**0.5
    alone = {name: values[2:3] for name, values in new.items()}
    assert_allclose(predict(model, result, alone), predict(model, result, new)[..., 2:3])
    assert not np.allclose(predict(model, result, alone, seed=1), predict(model, result, alone))


@pytest.mark.parametrize(("family", "link"), [FAMILIES[0], FAMILIES[2], *FAMILIES[-2:]])
def test_the_block_size_changes_no_seeded_result(family, link, monkeypatch):
    model = model_of(family, link, "center(x) + a + (1|g)")
    result, new = made_up_fit(model), TRAINING.assign(g=list("pxqyz") * 8)
    whole = [predict(model, result, new, kind=kind, seed=3) for kind in ("outcome", "response")]
    monkeypatch.setattr(predictor, "BLOCK_CELLS", 600)
    monkeypatch.setattr(predictions, "_DESIGN_CELLS", 16 * 13)
    assert_array_equal(predict(model, result, new, kind="outcome", seed=3), whole[0])
    assert_allclose(predict(model, result, new, seed=3), whole[1], rtol=1e-13)
    with pytest.raises(InputError, match="'b' in row 39"):
        predict(model, result, new.assign(a=[*new.a[:39], "b"]))


@pytest.mark.parametrize(("kind", "method"), [("response", "linear"), ("outcome", "inverted_cdf")])
def test_intervals_summarise_the_draws(kind, method):
    model = model_of("poisson", "log")
    result = made_up_fit(model)
    draws = predict(model, result, NEW, kind=kind).values.reshape(-1, len(NEW))
    expected = [draws.mean(0), draws.std(0, ddof=1), *np.quantile(draws, [0.125, 0.875], axis=0, method=method)]
    summary = predict(model, result, NEW, kind=kind, interval=0.75).to_pandas()
    assert list(summary) == ["mean", "sd", "lower", "upper"]
    assert_allclose(summary.T, expected)


def test_many_rows_are_summarised_in_blocks_and_all_their_draws_are_refused(monkeypatch):
    model = model_of("bernoulli", "logit", "x")
    result, new = made_up_fit(model, draws=500), {"x": np.linspace(0, 1, 12_000)}
    monkeypatch.setattr(results, "free_bytes", lambda: 50e6)
    tracemalloc.start()
    with pytest.raises(InputError, match="1,000 draws of 12,000 rows would take 0.1 GB.*interval=0.95"):
        predict(model, result, new)
    predict(model, result, new, interval=0.95)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 32e6  # all the draws take 96e6
    assert predict(model, result, new, draws=5).draw.values.tolist() == [0, 100, 200, 300, 400]


def test_variables_that_keep_left_out_are_approximated_with_a_warning():
    model = cdajax.from_formula("k ~ z + (1|g)", TRAINING, family="negative_binomial")
    whole, new = made_up_fit(model, draws=2000), {"z": [0, 1, 0], "g": ["q", "q", "new"]}
    small = made_up_fit(model, draws=2000, keep=["beta", "sd_g"])
    unseen = predict(model, small, {"z": [0], "g": ["new"]})
    assert_allclose(unseen, predict(model, whole, new)[..., 2:])
    assert not unseen.attrs["approximate"]
    for kind, left_out in [("link", "sd_g, u_g"), ("outcome", "dispersion, sd_g, u_g")]:
        with pytest.warns(cdajax.FitWarning, match=f"approximate: `keep` left out {left_out}"):
            rough = predict(model, made_up_fit(model, draws=2000, keep=["beta"]), new, kind=kind)
        exact = predict(model, whole, new, kind=kind, seed=1)
        assert rough.attrs["approximate"] == 1
        for row in range(3):
            assert stats.ks_2samp(rough.values[..., row].ravel(), exact.values[..., row].ravel()).pvalue > 1e-4
    with pytest.raises(InputError, match="no draws of 'beta'"):
        predict(model, made_up_fit(model, keep=["sd_g"]), new)


def test_a_model_from_arrays_predicts_as_the_same_formula_does(tmp_path):
    def arguments(frame):
        groups = {"g": frame.g.values, "z|h": (frame.h, frame.z)}
        return {"trials": frame.n, "exposure": frame.t, "offset": frame.z, "groups": groups}

    def matrix(frame):
        return pd.DataFrame({"Intercept": 1.0, "x": frame.x})

    model = model_of("binomial", "cloglog", "x + offset(z) + (1|g) + (0 + z|h)")
    twin = cdajax.from_arrays(matrix(TRAINING), TRAINING.k, family="binomial", link="cloglog", **arguments(TRAINING))
    result, new = made_up_fit(model), NEW.assign(g=list("pqxxyr"))
    expected = predict(model, result, new, kind="outcome")
    np.save(tmp_path / "X.npy", matrix(new))
    for X in (matrix(new)[["x", "Intercept"]], matrix(new).values.tolist(), np.load(tmp_path / "X.npy", "r")):
        assert_array_equal(predict(twin, result, X, kind="outcome", **arguments(new)), expected)
    named = predict(twin, result, new.assign(Intercept=1), kind="outcome", trials="n", exposure="t", offset="z")
    assert_array_equal(named, expected)
    assert_allclose(predict(twin, result, kind="expected"), predict(model, result, TRAINING, kind="expected"))

    X = matrix(new).values
    for new_X, change, message in [
        (X, {"exposure": None}, "array as `exposure`.*Pass `exposure`"),
        (X, {"groups": None}, "Pass groups="),
        (X, {"groups": {"g": new.g, "z|h": new.h}}, r"\(labels, x\)"),
        (X, {"groups": {"G": new.g}}, "Did you mean 'g'"),
        (X, {"offset": [1, 2]}, "2 values"),
        (X, {"offset": "z"}, "A matrix has no column 'z'"),
        (X[:, :1], {}, r"shape \(6, 1\)"),
        (X * np.nan, {}, "nan in row 0"),
        (matrix(new).rename(columns={"x": "X"}), {}, "no column 'x'"),
    ]:
        with pytest.raises(InputError, match=message):
            predict(twin, result, new_X, **arguments(new) | change)


def test_trials_are_needed_only_for_counts():
    for response in ("p(k, n)", "cbind(k, n - k)"):
        model = cdajax.from_formula(f"{response} ~ 1", TRAINING, family="binomial")
        result = made_up_fit(model)
        chance = predict(model, result, NEW[["a"]])
        assert_allclose(predict(model, result, NEW, kind="expected"), chance * NEW.n.values)
        assert_allclose(predict(model, result, NEW[["a"]], kind="expected", trials=7), chance * 7)
        with pytest.raises(InputError, match="no column"):
            predict(model, result, NEW[["a"]], kind="outcome")


def test_dropped_rows_keep_their_labels():
    frame = TRAINING.assign(x=TRAINING.x.mask(TRAINING.index == 1)).set_axis([f"r{i}" for i in range(40)])
    model = cdajax.from_formula("y ~ x", frame, drop_missing=True)
    result = made_up_fit(model)
    assert predict(model, result).row.values[:2].tolist() == ["r0", "r2"]
    assert predict(model, result, frame[:3], drop_missing=True).row.values.tolist() == ["r0", "r2"]
    assert predict(model, result, {"x": [1, None, 2]}, drop_missing=True).row.values.tolist() == [0, 2]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"kind": "Link"}, "Did you mean 'link'"),
        ({"interval": 95}, "between 0 and 1"),
        ({"draws": 0}, "`draws` is 0"),
        ({"seed": -1}, "`seed` is -1"),
        ({"new": NEW.assign(t=-1)}, "`t` has -1 in row 0"),
        ({"new": NEW.assign(n=1.5), "kind": "outcome"}, "`n` has 1.5 in row 0"),
        ({"new": NEW[:0]}, "no rows"),
        ({"new": "new.csv"}, "not str"),
        ({"new": None, "exposure": 1}, "is for new data"),
        ({"groups": NEW.g}, "reads them from the table"),
        ({"result": NEW}, "The result is a DataFrame"),
        ({"model": NEW}, "Pass the model first"),
        ({"model": model_of("binomial", "cloglog", "z + (1|g)")}, "'beta' has other labels"),
        ({"model": model_of("binomial", "cloglog", "x")}, "has 'u_g', which the model does not"),
        ({"model": model_of("binomial", "cloglog", "x + (1|g)", TRAINING.replace("p", "o"))}, "'u_g' has other"),
    ],
)
def test_bad_requests(keywords, message):
    model = model_of("binomial", "cloglog", "x + (1|g)")
    with pytest.raises(InputError, match=message):
        predict(**{"model": model, "result": made_up_fit(model), "new": NEW} | keywords)


def test_a_result_of_other_data_or_another_link_is_refused():
    model = model_of("bernoulli", "logit", "scale(x)")
    for attrs, message in [({"num_rows": 39}, "num_rows is 39, but the model's is 40"), ({"link": "probit"}, "link")]:
        result = made_up_fit(model)
        result.posterior.attrs.update(attrs)
        with pytest.raises(InputError, match=message):
            predict(model, result, NEW)
