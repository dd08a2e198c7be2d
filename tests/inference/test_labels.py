"""Whatever a group or its levels are called, a result can be stored, summarised and predicted from."""

import datetime
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import cdajax
from cdajax.inference.saved_fits import without_data
from cdajax.sampling.result import import_arviz
from tests.formulas.test_new_table import stored
from tests.inference.fits import made_up_fit, table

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


@pytest.mark.parametrize(
    ("training", "new"),
    [
        (np.array([0.1, 0.2, 0.3], np.float32), [[0.1, 0.2, 0.1 + 0.2], ["0.1", "0.2", "0.3"]]),
        (pd.cut([1, 5, 9], [0, 2, 6, 10]), [["(0, 2]", "(2,6]", "(6.0, 10.0]"], pd.cut([1, 5, 9], [0.0, 2, 6, 10])]),
        ([2022, 2023, 2024], [pd.period_range("2022", periods=3, freq="Y"), [*map(Decimal, (2022, 2023, 2024))]]),
        (DAYS.tz_localize("Asia/Tokyo"), [DAYS, DAYS.date, DAYS.tz_localize("Asia/Tokyo").tz_convert("UTC")]),
        (DAYS.date, [DAYS.tz_localize("Asia/Tokyo"), ["1 Jan 2024", "2024/01/02", "03JAN2024"]]),
        ([1, "a", 2.5], [["1", "a", "2.5"]]),
        ([(1, "a"), (1, "b"), (2, "a")], [[(1, "a"), (1, "b"), (2, "a")]]),
        ([b"a", b"b", b"c"], [["a", "b", "c"]]),
    ],
)  # fmt: skip
@pytest.mark.filterwarnings("error:.* has new levels")
def test_a_known_group_is_found_in_any_type(training, new):
    by_formula = cdajax.from_formula("y ~ (1|g)", {"y": [0, 1, 2], "g": training}, family="poisson")
    by_arrays = cdajax.from_arrays(pd.DataFrame({"x": [1] * 3}), [0, 1, 2], family="poisson", groups={"g": training})
    for model in (by_formula, by_arrays):
        result, saved = made_up_fit(model, draws=2), without_data(model)
        for own in (model, replace(saved, recipe=stored(saved.recipe))):
            for labels in new:
                found = cdajax.predict(own, result, {"x": [1] * 3, "g": labels})
                np.testing.assert_allclose(found, cdajax.predict(model, result))


def test_predict_counts_the_rows_in_new_groups():
    model = cdajax.from_formula("k ~ (1|g) + (1|h)", table(), family="poisson")
    with pytest.warns(UserWarning) as caught:
        found = cdajax.predict(model, made_up_fit(model), {"g": list("pxxyp"), "h": [0, 0, 9, 1, 9]})
    assert found.attrs["rows_in_new_groups"] == 4
    assert sorted(str(own.message).split(". ")[0] for own in caught) == [
        "'g' has new levels, such as 'x', in 3 of 5 rows",
        "'h' has new levels, such as '9', in 2 of 5 rows",
    ]
