"""Whatever a group or its levels are called, a result can be stored, summarised and predicted from."""

import datetime

import numpy as np
import pandas as pd
import pytest

import cdajax
from cdajax.sampling.result import import_arviz
from tests.inference.fits import made_up_fit

DAYS = pd.date_range("2024-01-01", periods=3)
LABELS = {
    "period": DAYS.to_period("D"),
    "interval": pd.interval_range(0, 3),
    "date": DAYS.date,
    "far": [datetime.date(year, 1, 1) for year in (1, 2020, 9999)],
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "duration": DAYS - DAYS[0],
    "clock": [datetime.time(hour) for hour in (1, 2, 3)],
    "long": [5, 2**70, 2**70 + 1],
    "a/b": ["a\0b", "c/d", "é"],
}
NAMES = ["statistic", "sample", "chain", "draw", "summary", "method", "label", "hdi", "sample_level", "model"]


@pytest.mark.end_to_end
@pytest.mark.parametrize("groups", [LABELS, {name: [name, "y", "z"] for name in NAMES}])
def test_any_group_can_be_stored_summarised_and_predicted_from(groups, tmp_path):
    frame = pd.DataFrame({"y": [0, 1, 2], **groups}).set_axis(DAYS.to_period("D"))
    model = cdajax.from_formula("y ~ " + " + ".join(f"(1|`{name}`)" for name in groups), frame, family="poisson")
    result, arviz, rows = made_up_fit(model, draws=8), import_arviz(), 1 + 4 * len(groups)
    cdajax.log_likelihood(model, result).to_netcdf(tmp_path / "result.nc")
    opened = arviz.from_netcdf(tmp_path / "result.nc")
    assert arviz.extract(opened).sizes["sample"] == 16
    assert len(arviz.summary(opened, kind="stats")) == rows
    cdajax.save(model, result, tmp_path)
    for fit in ((model, opened), cdajax.load(tmp_path)):
        np.testing.assert_allclose(cdajax.predict(*fit, frame), cdajax.predict(model, result))
    cdajax.save(model, made_up_fit(model, draws=8, keep=["beta"]), tmp_path)
    assert len(cdajax.summarize(cdajax.load(tmp_path)[1])) == rows
