"""What a float32 run stores, and what is predicted from it, is as accurate as what was sampled."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cdajax
from cdajax.sampling import float32 as precision
from tests.checks import PROBABILITIES, Z_LIMIT, errors_against_truth, errors_between

# With four years and four coefficients, each year's rate is a gamma variable.
TABLE = pd.DataFrame({"year": [2000.0, 2007, 2013, 2020], "y": [900, 1500, 1200, 2000]})
CUBIC = "y ~ year + I(year**2) + I(year**3)"


def cubic(table=TABLE, more=""):
    return cdajax.from_formula(CUBIC + more, table, family="poisson", prior=cdajax.Flat())


def run(model, **keywords):
    return cdajax.sample(model, **{"dtype": "float32", "draws": 5000, "progress": False} | keywords)


def errors_of(eta):
    y = TABLE["y"].to_numpy()
    quantiles = np.log(stats.gamma.ppf(np.array(PROBABILITIES)[:, None], y))
    return errors_against_truth(eta, special.digamma(y), np.sqrt(special.polygamma(1, y)), quantiles)


def stored_predictors(result, table=TABLE):
    return result.posterior["beta"].values @ np.vander(table["year"], 4, increasing=True).T


@pytest.mark.parametrize("sampler", ["auto", pytest.param("nuts", marks=pytest.mark.long)])
def test_a_raw_cubic_in_years_is_stored_and_predicted_as_it_was_sampled(sampler, tmp_path):
    result = run(cubic(), sampler=sampler)
    assert result.posterior.attrs["problems"] == "" and result.posterior.attrs["dtype"] == "float32"
    assert errors_of(stored_predictors(result)).max() < Z_LIMIT
    cdajax.save(cubic(), result, tmp_path)
    assert errors_of(np.log(cdajax.predict(*cdajax.load(tmp_path), TABLE).values)).max() < Z_LIMIT


@pytest.mark.filterwarnings("ignore::cdajax.FitWarning")
def test_float32_coefficients_would_fail_and_warn(monkeypatch):
    monkeypatch.setattr(precision, "_HARMLESS_ROUNDING", np.inf)
    result = run(cubic())
    assert (stored_predictors(result).var(axis=(0, 1)) > 10 * special.polygamma(1, TABLE["y"])).all()
    assert "In float32 the linear predictor is rounded" in result.posterior.attrs["problems"]


def test_a_checkpoint_resumes_bit_for_bit_and_holds_the_users_coefficients(tmp_path):
    run(cubic(), draws=2000, checkpoint=tmp_path)
    resumed = run(cubic(), checkpoint=tmp_path).posterior["beta"]
    # The conversion's matrix product may round differently for stretches of other lengths.
    np.testing.assert_allclose(resumed, run(cubic()).posterior["beta"], rtol=1e-11)
    np.testing.assert_array_equal(cdajax.read_checkpoint(tmp_path).posterior["beta"], resumed)


def test_a_checkpoint_goes_on_from_its_positions_under_another_tuning(tmp_path, monkeypatch):
    run(cubic(), draws=2000, checkpoint=tmp_path)
    monkeypatch.setattr("cdajax.sampling.chains.digest", lambda *_: "another")
    with pytest.warns(UserWarning, match="Tuning came out differently"):
        resumed = run(cubic(), checkpoint=tmp_path)
    np.testing.assert_allclose(stored_predictors(resumed), stored_predictors(run(cubic())), atol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("more", ["", " + (1|g)"])
def test_twenty_one_years_give_what_float64_does(more):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": np.tile(np.arange(2000.0, 2021), 8), "g": np.repeat(np.arange(8), 21)})
    table["y"] = rng.poisson(100 * np.exp(np.sin(table["year"] / 6) / 2 + rng.normal(0, 0.1, 8)[table["g"]]))
    runs = [run(cubic(table, more), dtype=dtype) for dtype in ("float32", "float64")]
    assert [result.posterior.attrs["problems"] for result in runs] == ["", ""]
    assert errors_between(*(stored_predictors(result, table[:21]) for result in runs)).max() < Z_LIMIT


@pytest.mark.long
def test_more_events_than_float32_can_resolve_are_warned_of():
    with pytest.warns(cdajax.FitWarning) as caught:
        run(cdajax.from_arrays([[1.0]], [1e13], family="poisson", prior=cdajax.Flat()))
    assert any("In float32 the linear predictor is rounded" in str(each.message) for each in caught)
