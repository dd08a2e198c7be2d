import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import cdajax
from cdajax import InputError
from tests.inference.fits import made_up_fit, table

FRAME = table(12)
SORTED = FRAME.sort_values("x")
NAMES = ["Intercept", "x", "z"]


def prior_of(prior):
    return cdajax.from_formula("y ~ x + z", FRAME, prior=prior).prior


@pytest.mark.parametrize(
    "labelled", [dict, pd.Series, lambda own: xr.DataArray(list(own.values()), {"coefficient": list(own)})]
)
def test_a_prior_is_matched_by_name(labelled):
    values = labelled({"x": 1.0, "z": 2.0, "Intercept": 5.0})
    found, expected = prior_of(cdajax.StudentT(values, values, values)), prior_of(cdajax.StudentT(*[[5, 1, 2]] * 3))
    for own, right in zip(found, expected, strict=True):
        assert_array_equal(own, right)


def test_a_precision_is_matched_by_name():
    precision = pd.DataFrame([[1, 0.1, 0.2], [0.1, 2, 0.3], [0.2, 0.3, 3]], NAMES, NAMES)
    expected, order = prior_of(cdajax.MultivariateNormal(0, precision.to_numpy())).matrix, ["z", "Intercept", "x"]
    mixed = precision.loc[order, order]
    for own in (precision.loc[order, NAMES[::-1]], mixed.reset_index(drop=True), pl.from_pandas(mixed)):
        assert_allclose(prior_of(cdajax.MultivariateNormal(0, own)).matrix, expected)


def test_a_series_that_nobody_labelled_goes_by_position():
    assert_array_equal(prior_of(cdajax.Normal(pd.Series([5, 1, 2]))).shift, [-5, -1, -2])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["x"], "no value for 'Intercept', 'z'"),
        (["const", "x", "z"], "'const', which is not"),
        ([*NAMES, "x"], "2 val"),
    ],
)
def test_a_prior_with_other_names_is_refused(labels, message):
    with pytest.raises(InputError, match=message):
        prior_of(cdajax.Normal(pd.Series(1.0, labels)))


@pytest.mark.parametrize(
    "keywords",
    [
        {"y": FRAME.k}, {"y": FRAME[["k"]]}, {"offset": FRAME.z}, {"exposure": FRAME.t}, {"weights": FRAME.w},
        {"trials": FRAME.n, "family": "binomial"}, {"groups": FRAME.g}, {"groups": FRAME[["g", "a"]]},
        {"groups": {"g": (SORTED.g, FRAME.z)}}, {"X": SORTED[["x"]].to_numpy(), "offset": FRAME.z},
        {"offset": FRAME.z.to_xarray()},
    ],
)  # fmt: skip
def test_arrays_whose_indexes_differ_are_refused(keywords):
    with pytest.raises(InputError, match="indexes of .* differ: row 0"):
        cdajax.from_arrays(**{"X": SORTED[["x"]], "y": SORTED.k, "family": "poisson"} | keywords)


@pytest.mark.parametrize(
    ("terms", "frame", "keywords"),
    [
        ("x", SORTED, {"exposure": FRAME.t}),
        ("x + other", SORTED, {}),
        ("x + whole.z", SORTED, {}),
        ("x + both", SORTED, {}),
        ("x", {"k": FRAME.k, "x": SORTED.x}, {}),
        ("x", dict(SORTED.items()), {"weights": FRAME.w}),
    ],
)
def test_a_formula_refuses_what_is_indexed_otherwise(terms, frame, keywords):
    namespace = {"other": FRAME.z, "whole": FRAME, "both": FRAME[["z", "t"]]}
    with pytest.raises(InputError, match="indexes of .* differ"):
        cdajax.from_formula(f"k ~ {terms}", frame, family="poisson", namespace=namespace, **keywords)


def test_predict_refuses_what_is_indexed_otherwise_and_its_advice_works():
    by_formula = cdajax.from_formula("k ~ x", FRAME, family="poisson", exposure="t")
    by_arrays = cdajax.from_arrays(FRAME[["x"]], FRAME.k, family="poisson", exposure=FRAME.t, groups=FRAME.g)
    for model in (by_formula, by_arrays):
        result = made_up_fit(model)
        with pytest.raises(InputError, match="indexes of the new table and `exposure` differ"):
            cdajax.predict(model, result, SORTED, exposure=FRAME.t)
        found = cdajax.predict(model, result, SORTED, exposure=FRAME.t.loc[SORTED.index])
        assert_allclose(found.sortby("row"), cdajax.predict(model, result))
    with pytest.raises(InputError, match="labels of 'g' differ"):
        cdajax.predict(by_arrays, result, SORTED, exposure=1, groups={"g": FRAME.g})


def test_a_given_offset_must_have_the_index_of_the_rows():
    model = cdajax.from_formula("y ~ x", SORTED)
    with pytest.raises(InputError, match="indexes of the model's rows and `offset` differ"):
        model.given(offset=FRAME.z)
    assert_array_equal(model.given(offset=SORTED.z).rows.offset, SORTED.z)


def test_a_function_that_reorders_its_rows_is_matched_by_its_index():
    expected = cdajax.from_formula("y ~ x", SORTED).rows.design.dense()
    for own in (lambda x: x[::-1], lambda x: SORTED.x):
        assert_allclose(cdajax.from_formula("y ~ own(x)", SORTED, namespace={"own": own}).rows.design.dense(), expected)


def test_equal_indexes_and_files_pass(tmp_path):
    FRAME.to_csv(tmp_path / "rows.csv", index=False)
    repeated = FRAME.set_axis([np.nan, 1, 1] * 4)
    for frame, weights in [
        (tmp_path / "rows.csv", FRAME.w),
        (repeated, repeated.w.copy()),
        (FRAME, SORTED.w.sort_index()),
    ]:
        model = cdajax.from_formula("k ~ x", frame, family="poisson", weights=weights)
        assert model.description.num_events == FRAME.k @ FRAME.w


def test_names_cannot_reorder_a_frame():
    with pytest.raises(InputError, match=r"Pass X\[\['z', 'x'\]\]"):
        cdajax.from_arrays(FRAME[["x", "z"]], FRAME.y, names=["z", "x"])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("response", ["p(share * n, n)", "cbind(share * n, (1 - share) * n)"])
def test_a_share_times_its_trials_is_a_count(response, dtype):
    frame = {"share": np.array([0.07, 0.29, 0.57], dtype), "n": [100] * 3}
    model = cdajax.from_formula(f"{response} ~ 1", frame, family="binomial")
    assert (model.rows.y.sum(), model.rows.size.sum()) == (93, 300)
    with pytest.raises(InputError, match="takes counts"):
        cdajax.from_formula(f"{response} ~ 1", frame | {"n": [101] * 3}, family="binomial")
