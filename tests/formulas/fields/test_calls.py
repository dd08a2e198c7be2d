"""What a formula's fields and correlated effects mean, and the errors that they give."""

import numpy as np
import pandas as pd
import pytest

import cdajax
from cdajax.sampling.checkpoints.identity import fingerprint
from tests.inference.fits import table

TABLE = table(60).assign(day=np.arange(60) % 12, area=list("ABCD") * 15, row=np.arange(60), one=1)
TABLE = TABLE.assign(of_g=TABLE.g.map(ord), far=np.arange(60) ** 3)
PAIRS = [("A", "B"), ("B", "C"), ("D", "D")]
NAMESPACE = {
    "graph": PAIRS,
    "short": PAIRS[:2],
    "islands": [(area, area) for area in "ABCD"],
    "square": pd.DataFrame(np.eye(4)),
    "uneven": {"from": ["A", "B"], "to": ["B"]},
    "number": 4,
    "no": False,
    "nothing": [],
    "huge": np.arange(4002).reshape(-1, 2),
}


def build(terms, frame=TABLE, **keywords):
    return cdajax.from_formula(f"y ~ {terms}", frame, **{"namespace": NAMESPACE} | keywords)


@pytest.mark.parametrize(
    "terms, message",
    [
        ("s(h)", r"s\(h\) needs at least 5 distinct values, and 'h' has 3.*C\(h\)"),
        ("s(day, k=13)", "only 12 distinct values. Give k=12"),
        ("s(day, cyclic=True, period=3)", "at least 5 distinct"),
        *((f"s(x, k={k})", "`k` is .*whole number") for k in ("3", "5.5", "'ten'")),
        ("s(x, cyclic='yes')", "True or False"),
        ("s(x, cyclic=no)", "write it out as True or False"),
        ("s(x, period=24)", "Add cyclic=True"),
        ("s(x, cyclic=True, period=0)", "length of the cycle"),
        ("s(x, bs='cc')", "write cyclic=True"),
        ("s(x, cylic=True)", "no argument 'cylic'.*'cyclic'"),
        *((call, r"wrong arguments. Write s\(x\)") for call in ("s(x, z)", "s(k=5)", "s(x, k=5, k=6)")),
        ("s(x, k=unknown)", "'unknown' is not known"),
        ("s(x + z)", r"inside I\(\)"),
        ("s(a)", "'a'"),
        ("s(x):a", r"on its own.*s\(x, by=a\)"),
        ("s(x, k=5) + s(x, k=6)", "has both.*Remove one"),
        ("rw1(a)", "cannot be put in order.*ordered categorical"),
        ("ar1(x)", r"whole steps apart.*s\(x\)"),
        ("rw2(y)", r"at least 3 distinct times.*C\(y\)"),
        ("rw1(day, step=0)", "`step` is 0.*positive"),
        ("rw1(day, step=2)", "'day' has '1' in .*between the steps.*shorter `step`"),
        ("rw1(far)", "205,380 steps.*limit is 4,000"),
        ("ar1(far)", "limit is 100,000"),
        ("bym2(area)", r"Write bym2\(area, graph\)"),
        ("bym2(area, short)", "'area' has 'D' in .*graph of bym2\\(area\\) lacks.*its own neighbour"),
        ("bym2(area, islands)", r"no pair of neighbours.*\(1\|area\)"),
        ("bym2(area, square)", "has 4 columns.*two columns"),
        ("bym2(area, uneven)", "differ in length"),
        ("bym2(area, number)", "does not hold pairs"),
        ("bym2(area, nothing)", "two columns"),
        ("bym2(area, huge)", "4,002 areas"),
        ("bym2(area, absent)", "'absent' is not known"),
        ("(1 + of_g|g)", r"'of_g' is constant within every level of 'g'.*\(1\|g\)"),
        ("(x + one|g)", "'one' is constant within every level"),
        ("(0 + C(row)|g)", "60 effects, and the limit is 20"),
        ("(C(day) + C(day):x|g)", r"24 correlated effects.*\|\|"),
        ("(1|g) + (x|g)", "same effect twice"),
    ],
)
def test_a_bad_term_is_named_with_its_cure(terms, message):
    with pytest.raises(cdajax.InputError, match=message):
        build(terms)


def test_a_smooth_with_too_many_splines_is_refused():
    frame = {"x": np.arange(1000), "a": [f"a{k // 2}" for k in range(1000)], "y": np.arange(1000) % 2}
    with pytest.raises(cdajax.InputError, match="5,000 splines.*smaller `k`"):
        build("s(x, by=a)", frame)


@pytest.mark.parametrize(
    "terms, prior, message",
    [("(x|g)", 2, r"Use cdajax.LKJ"), ("(x|g)", cdajax.LKJ(0), "positive"), ("(x||g)", cdajax.LKJ(2), "no correlated")],
)
def test_a_bad_correlation_prior_is_refused(terms, prior, message):
    with pytest.raises(cdajax.InputError, match=message):
        build(terms, correlation_prior=prior)


def test_two_bars_keep_the_effects_independent():
    model = build("(x||g)")
    assert model.variable_names == ("beta", "sd_g", "sd_x|g", "u_g", "u_x|g")
    assert fingerprint(model) == fingerprint(build("(1|g) + (0 + x|g)"))


def test_each_spelling_of_correlated_effects():
    assert fingerprint(build("(x|g)")) == fingerprint(build("(1 + x|g)"))
    assert build("(x + z|g)").labels()["corr_g"][1] == ["Intercept", "x", "z"]
    assert build("(0 + a|g)").labels()["corr_g"][1] == ["a[u]", "a[v]", "a[w]"]
    assert build("(a|g)").labels()["corr_g"][1] == ["Intercept", "a[v]", "a[w]"]
    assert sum(name.startswith("corr_") for name in build("(x|g) + (0 + z + t|g)").variable_names) == 2


def test_a_smooth_has_a_straight_part_unless_it_is_cyclic():
    for value in ("False", "FALSE", "F", "0", "True", "TRUE", "T", "1"):
        model = build(f"s(day, cyclic={value})")
        assert ("day" in model.names) == (value[0] in "F0") == (len(model.structures[0].anchors) == 2)


def test_a_callers_own_function_keeps_its_meaning():
    model = build("s(x)", namespace={"s": np.square})
    assert model.names == ("Intercept", "s(x)") and model.variable_names == ("beta",)
    result = cdajax.sample_prior(model, draws=3, outcomes=False)
    eta = cdajax.predict(model, result, {"x": [3.0]}, kind="link")
    np.testing.assert_allclose(eta[..., 0], result.prior["beta"].values @ [1, 9])


def test_a_variable_or_a_column_named_s_does_not_hide_the_smooth():
    assert "sd_s(x)" in build("s(x)", namespace={"s": "text"}).variable_names
    assert "sd_s(s)" in build("s(s)", TABLE.assign(s=TABLE.x)).variable_names


def test_a_graph_in_any_form(tmp_path):
    frame = pd.DataFrame([*PAIRS[:2], ("D", None)], columns=["from", "to"])
    frame.to_csv(tmp_path / "graph.csv", index=False)
    forms = frame, frame.astype("category"), frame.to_dict("list"), np.array(PAIRS), tmp_path / "graph.csv"
    found = {fingerprint(build("bym2(area, graph)", namespace={"graph": graph})) for graph in forms}
    assert found == {fingerprint(build("bym2(area, graph)"))}


def days(start, frequency, **keywords):
    return pd.date_range(start, periods=8, freq=frequency, **keywords)


MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug"]
TIMES = {
    "integers": 1990 + 5 * np.arange(8),
    "negative": np.arange(8) - 20,
    "tenths": 0.1 * np.arange(8),
    "twelfths": np.round(2020 + np.arange(8) / 12, 3),
    "days": days("2020-02-25", "D"),
    "weeks": days("2020-02-25", "7D"),
    "dates": days("2020-02-25", "D").date,
    "text": days("2020-02-25", "D").strftime("%Y-%m-%d"),
    "months as text": days("2020-10-01", "MS").strftime("%Y-%m"),
    "first days": days("2019-11-01", "MS"),
    "last days": days("2019-11-30", "ME"),
    "thirtieths": pd.DatetimeIndex([pd.Timestamp("2019-12-30") + pd.DateOffset(months=k) for k in range(8)]),
    "years": days("2000-01-01", "YS"),
    "centuries ago": pd.DatetimeIndex(np.arange("1500", "1508", dtype="datetime64[Y]").astype("datetime64[s]")),
    "days as clocks change": days("2021-03-25", "D", tz="Europe/Paris"),
    "noons as clocks change": days("2021-03-25 12:00", "D", tz="Europe/Paris"),
    "hours as clocks change": days("2021-10-31", "h", tz="Europe/Paris"),
    "tenths of a second": days("2021-10-31", "100ms"),
    "quarters": pd.period_range("2019Q3", periods=8, freq="Q"),
    "weekly periods": pd.period_range("2019-01-01", periods=8, freq="W"),
    "durations": pd.to_timedelta(np.arange(8) * 90, "min"),
    "ordered": pd.Categorical(MONTHS, MONTHS, ordered=True),
    "categories of numbers": pd.Categorical(np.arange(8), np.arange(8)[::-1]),
}


@pytest.mark.parametrize("kind", TIMES)
def test_times_of_every_kind_become_steps(kind):
    steps, times = np.array([5, 0, 2, 1, 5, 4]), pd.Series(TIMES[kind])
    found = []
    for own in times, pd.Series(np.arange(8)):
        model = build("rw1(t)", pd.DataFrame({"t": own[steps].reset_index(drop=True), "y": steps % 2}))
        result = cdajax.sample_prior(model, draws=3, outcomes=False)
        assert len(set(model.labels()["u_rw1(t)"][1])) == 6
        found.append(cdajax.predict(model, result, pd.DataFrame({"t": own}), kind="link").values)
    np.testing.assert_array_equal(*found)
    np.testing.assert_allclose(found[0][..., :6], result.prior["beta"].values + result.prior["u_rw1(t)"].values)


@pytest.mark.parametrize(
    "kind, new, message",
    [
        ("integers", [1992], "between the steps.*1990, 1995"),
        ("integers", [10**6], "more than 10,000 steps"),
        ("integers", pd.to_datetime(["2020-01-01"]), "numbers"),
        ("days", [3], "date"),
        ("days", pd.to_datetime(["2020-02-26 12:00"]), "between the steps"),
        ("ordered", ["Sept"], "'Sept'"),
    ],
)
def test_a_new_time_that_has_no_step_is_refused(kind, new, message):
    model = build("rw1(t)", pd.DataFrame({"t": TIMES[kind], "y": np.arange(8) % 2}))
    with pytest.raises(cdajax.InputError, match=message):
        cdajax.predict(model, cdajax.sample_prior(model, draws=2, outcomes=False), pd.DataFrame({"t": new}))
