"""Predictions from fields and correlated effects, beyond the training rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import cdajax
from cdajax.inference import predictor
from cdajax.sampling.result import as_dataset, as_result
from tests.checks import Z_LIMIT
from tests.inference.fits import table
from tests.structured import spline_basis

pytestmark = pytest.mark.filterwarnings("ignore:.*has new levels")

TABLE = table(60).assign(day=np.resize([10, 11, 12, 15, 16], 60), hour=np.arange(60) % 24, area=list("ABC") * 20)
GRAPH = [("A", "B"), ("B", "C"), ("C", "D")]


def fit(terms, draws=20, copies=1, keep=None, **values):
    """Return a model, and a result whose posterior repeats some prior draws. `values` replace those of variables."""
    model = cdajax.from_formula(f"y ~ {terms}", TABLE, namespace={"graph": GRAPH})
    prior = cdajax.sample_prior(model, draws=draws, outcomes=False).prior
    arrays = {name: np.repeat(prior[name].values, copies, axis=1) for name in model.variable_names}
    arrays |= {name: np.full_like(arrays[name], own) for name, own in values.items()}
    kept = {name: own for name, own in arrays.items() if keep is None or name in keep}
    groups = {"posterior": as_dataset(kept, {"chain": [0], "draw": np.arange(draws * copies)}, model.labels())}
    if keep:
        moments = {k: np.stack([v.mean((0, 1)), v.std((0, 1))]) for k, v in arrays.items() if k not in keep}
        groups["posterior_moments"] = as_dataset(moments, {"statistic": ["mean", "sd"]}, model.labels())
    return model, as_result(groups), {name: own[0] for name, own in arrays.items()}


def link(model, result, new, **keywords):
    return cdajax.predict(model, result, pd.DataFrame(new), kind="link", **keywords).values[0]


def assert_normal(draws, mean, covariance):
    standard = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    moments = standard @ standard.T / len(draws) - np.eye(len(standard))
    assert abs(standard.mean(axis=1)).max() < Z_LIMIT / len(draws) ** 0.5
    assert abs(moments / np.sqrt(1 + np.eye(len(standard)))).max() < Z_LIMIT / len(draws) ** 0.5


@pytest.mark.parametrize("kind", ["rw1", "rw2", "ar1"])
def test_forecasts_are_the_process_given_its_fitted_steps(kind):
    name, days, new = f"{kind}(day)", np.arange(5, 23), np.array([5, 8, 9, 17, 18, 22])
    model, result, drawn = fit(name, 1, 4000, beta=0, **{f"rho_{name}": -0.8} if kind == "ar1" else {})
    if kind == "ar1":
        precision = np.linalg.inv((-0.8) ** abs(days - days[:, None]))
    else:
        differences = np.diff(np.eye(len(days)), int(kind[2]), axis=0)
        precision = differences.T @ differences
    is_new = (days < 10) | (days > 16)
    covariance, asked = np.linalg.inv(precision[is_new][:, is_new]), np.isin(days[is_new], new)
    mean = -covariance @ precision[is_new][:, ~is_new] @ drawn[f"u_{name}"][0]
    covariance = drawn[f"sd_{name}"][0] ** 2 * covariance[asked][:, asked]
    assert_normal(link(model, result, {"day": new}), mean[asked], covariance)


@pytest.mark.parametrize("keep", [None, ["beta"]])
@pytest.mark.filterwarnings("ignore::cdajax.FitWarning")
def test_new_groups_have_the_fitted_covariance(keep):
    corr = np.array([[1, -0.8, 0.3], [-0.8, 1, 0.2], [0.3, 0.2, 1]])
    values = {"corr_g": corr, "sd_g": 0.5, "sd_x|g": 2.0, "sd_z|g": 1.0, "beta": 0.0}
    model, result, _ = fit("(1 + x + z|g)", 1, 4000, keep, **values)
    rows = np.array([[1.0, 0, 0], [1, 1, 0], [1, -1, 2]])
    new = {"g": np.repeat(["new", "other"], 3), "x": np.tile(rows[:, 1], 2), "z": np.tile(rows[:, 2], 2)}
    scaled = rows * [0.5, 2, 1]
    assert_normal(link(model, result, new), 0, np.kron(np.eye(2), scaled @ corr @ scaled.T))


def test_a_correlation_of_one_still_gives_new_groups():
    model, result, _ = fit("(x|g)", **{"corr_g": 1.0, "sd_g": 1.0, "sd_x|g": 1.0, "beta": 0.0})
    eta = link(model, result, {"g": "new", "x": [0, -1]})
    assert eta[:, 0].std() > 0.5 and abs(eta[:, 1]).max() < 1e-4


EVERYTHING = "s(x, by=a) + s(hour, cyclic=True) + rw1(day) + rw2(day) + ar1(day) + bym2(area, graph) + (z|g)"
NEW = TABLE[:8].assign(day=[30, 13, 2, 17, 30, 9, 16, 21], g=list("ppYXqYqX"), area=list("ABCD") * 2)


def test_a_row_is_predicted_alike_in_any_company_and_from_a_saved_fit(tmp_path, monkeypatch):
    model, result, _ = fit(EVERYTHING)
    together = link(model, result, NEW)
    np.testing.assert_allclose(link(model, result, NEW[5:2:-1]), together[:, 5:2:-1], atol=1e-9)
    assert (link(model, result, NEW, seed=1) != together).all(axis=0).sum() == 6
    cdajax.save(model, result, tmp_path)
    monkeypatch.setattr(predictor, "BLOCK_CELLS", 60)
    np.testing.assert_allclose(link(*cdajax.load(tmp_path), NEW), together, atol=1e-9)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-01-31", periods=6, freq="ME", tz="Asia/Tokyo"),
        pd.period_range("2020Q1", periods=6, freq="Q"),
        pd.to_timedelta(np.arange(6), "h"),
        pd.cut(np.arange(6), 6),
    ],
    ids=["months", "periods", "durations", "intervals"],
)
def test_a_saved_fit_knows_its_clock(times, tmp_path):
    new = pd.DataFrame({"t": times, "y": np.arange(6) % 2})
    model = cdajax.from_formula("y ~ ar1(t)", new[:4])
    result = cdajax.sample_prior(model, draws=3, outcomes=False)
    cdajax.save(model, result, tmp_path)
    np.testing.assert_array_equal(link(*cdajax.load(tmp_path), new), link(model, result, new))


def test_an_area_without_rows_has_its_effect_and_an_unknown_one_is_refused():
    model, result, drawn = fit("bym2(area, graph)")
    np.testing.assert_allclose(link(model, result, {"area": ["D"]}), drawn["beta"] + drawn["u_bym2(area)"][:, 3:])
    with pytest.raises(cdajax.InputError, match="'E'.*graph"):
        link(model, result, {"area": ["E"]})


def test_without_group_effects_only_the_smooths_stay():
    model, result, drawn = fit("s(x) + ar1(day) + bym2(area, graph) + (z|g)")
    expected = drawn["beta"] @ [np.ones(60), TABLE.x] + drawn["u_s(x)"] @ spline_basis(TABLE.x, 10)[0](TABLE.x).T
    np.testing.assert_allclose(link(model, result, TABLE[["x"]], group_effects=False), expected, atol=1e-9)


def test_a_smooth_goes_on_as_a_straight_line_and_says_so():
    model, result, drawn = fit("s(x)")
    basis, ends, beyond = spline_basis(TABLE.x, 10)[0], np.array([TABLE.x.min(), TABLE.x.max()]), np.array([-2, 5])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        link(model, result, {"x": ends})
    with pytest.warns(UserWarning, match=r"outside the range.*s\(x\).*straight line"):
        found = link(model, result, {"x": ends + beyond})
    curve = drawn["u_s(x)"] @ (basis(ends) + beyond[:, None] * basis(ends, 1)).T
    np.testing.assert_allclose(found, drawn["beta"] @ [np.ones(2), ends + beyond] + curve)


@pytest.mark.filterwarnings("error")
def test_a_cyclic_smooth_repeats():
    model, result, drawn = fit("s(hour, cyclic=True)")
    hours = np.array([-30.5, -1e-17, 0, 23.5, 24, 100])
    expected = drawn["beta"] + drawn["u_s(hour)"] @ spline_basis(TABLE.hour, 10, 24)[0](hours % 24).T
    np.testing.assert_allclose(link(model, result, {"hour": hours}), expected)


def test_a_level_without_a_curve_is_refused():
    model, result, _ = fit("s(x, by=a)")
    with pytest.raises(cdajax.InputError, match="'other'"):
        link(model, result, {"x": [3.0], "a": ["other"]})


@pytest.mark.parametrize("prior", [None, {"t": cdajax.Horseshoe(), "n": cdajax.Horseshoe()}])
def test_training_rows_are_predicted_as_new_ones_are(prior):
    """The model holds them merged, sorted and standardised, with a horseshoe's columns apart."""
    frame = pd.concat([TABLE, TABLE[:9]], ignore_index=True)
    model = cdajax.from_formula(f"y ~ t + n + {EVERYTHING}", frame, prior=prior, namespace={"graph": GRAPH})
    result = cdajax.sample_prior(model, draws=5, outcomes=False)
    eta = link(model, result, frame)
    np.testing.assert_allclose(cdajax.predict(model, result, kind="link")[0], eta, atol=1e-8)
    np.testing.assert_allclose(cdajax.predict(model, result)[0], special.expit(eta), atol=1e-8)
