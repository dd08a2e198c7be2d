import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import cdajax
from cdajax.inference import saved_fits as storage
from cdajax.sampling.result import import_arviz
from tests.inference.fits import made_up_fit, table

FRAME = table()


@pytest.fixture
def fit(tmp_path):
    model = cdajax.from_formula("k ~ bs(x, df=4) + a + (1|g/h)", FRAME, family="negative_binomial", exposure="t")
    result = cdajax.log_likelihood(model, made_up_fit(model))
    cdajax.save(model, result, tmp_path)
    return model, result


@pytest.mark.end_to_end
def test_a_loaded_fit_is_the_saved_one(fit, tmp_path):
    model, result = cdajax.load(tmp_path)
    assert type(result) is type(fit[1]) and result.log_likelihood["y"].equals(fit[1].log_likelihood["y"])
    assert import_arviz().from_netcdf(tmp_path / "posterior.nc").posterior["beta"].equals(fit[1].posterior["beta"])
    cdajax.save(model, result, tmp_path / "again")
    new = table(5, seed=1).assign(g=list("pqrxx"))
    for saved in ((model, result), cdajax.load(tmp_path / "again" / "posterior.nc")):
        assert_array_equal(cdajax.predict(*saved, new, kind="outcome"), cdajax.predict(*fit, new, kind="outcome"))
    for needs_data in (cdajax.predict, cdajax.loo, lambda model, _: cdajax.sample_prior(model)):
        with pytest.raises(cdajax.InputError, match="does not hold the training data"):
            needs_data(model, result)


DAYS = pd.date_range("2024-03-30", periods=3)


@pytest.mark.parametrize(
    "levels",
    [
        ["007", "NA", "Ünï/x"],
        [False, True],
        [0.5, 1.0, 2.5],
        DAYS,
        DAYS.tz_localize("Europe/Paris"),
        [datetime.date(2024, 1, day) for day in (1, 2)],
        pd.cut([1, 5, 9], 3),
        pd.Categorical([1, "b"]),
        DAYS.to_period("D"),
    ],
)
def test_levels_of_any_type_survive(levels, tmp_path):
    frame = pd.DataFrame({"y": np.arange(len(levels)) % 2, "a/b": levels})
    by_formula = cdajax.from_formula("y ~ C(`a/b`) + (1|`a/b`)", frame)
    X = np.ones((len(frame), 1))
    by_arrays = cdajax.from_arrays(X, frame.y, groups=frame[["a/b"]])
    for model, new, keywords in [(by_formula, frame, {}), (by_arrays, X, {"groups": frame["a/b"]})]:
        result = made_up_fit(model)
        cdajax.save(model, result, tmp_path)
        predicted = cdajax.predict(*cdajax.load(tmp_path), new, **keywords)
        np.testing.assert_allclose(predicted, cdajax.predict(model, result))


def test_a_failed_save_leaves_the_earlier_file(fit, tmp_path, monkeypatch):
    def full_disk(tree, path, **options):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    before = (tmp_path / "posterior.nc").read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", full_disk)
    with pytest.raises(cdajax.InputError, match="No space left"):
        cdajax.save(*fit, tmp_path)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_files_that_cannot_be_used_say_why(fit, tmp_path, monkeypatch):
    def refused(folder, message):
        with pytest.raises(cdajax.InputError, match=message):
            cdajax.load(folder)

    path = tmp_path / "posterior.nc"
    refused(tmp_path / "elsewhere", "There is no")
    monkeypatch.setattr(storage, "MODEL_FORMAT", 0)
    refused(tmp_path, "later version")
    path.write_bytes(path.read_bytes()[:2000])
    refused(tmp_path, "damaged")
    fit[1].to_netcdf(tmp_path / "bare.nc", engine="h5netcdf")
    refused(tmp_path / "bare.nc", "holds no model")


@pytest.mark.end_to_end
def test_a_fit_stored_in_format_1_opens_and_predicts():
    """The file is a fit of k ~ center(x) + a + (1|g), with exposure t, to a table in which x has the mean 2.5."""
    model, result = cdajax.load(Path(__file__).with_name("fit_format_1.nc"))
    beta, effects = result.posterior["beta"], result.posterior["u_g"]
    assert beta.shape == (2, 20, 3) and result.posterior.attrs["seed"] == 7
    expected = 3 * np.exp(beta.values @ [1, 4 - 2.5, 1] + effects.values[..., 1])
    predicted = cdajax.predict(model, result, {"x": [4], "a": ["v"], "g": ["q"], "t": [3]})
    np.testing.assert_allclose(predicted[..., 0], expected)
