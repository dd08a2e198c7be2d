import warnings

import numpy as np
import pandas as pd
import pytest

import cdajax
from cdajax.report.verdict import describe, judge
from tests.report.made_up import result_of, scattered

FRAME = pd.DataFrame({"g": np.repeat(["a", "b", "c"], 400), "x": np.tile([0.0, 1.0], 600), "z": np.arange(1200.0)})
FRAME["y"] = np.arange(1200) % 5 == 0
SPARSE = {
    "There are no events: every outcome is zero": ("y ~ x + g", FRAME.assign(y=0)),
    "The data are a single row": ("y ~ x", FRAME[:1]),
    "There are no events in `g[b]`.": ("y ~ x + g", FRAME.assign(y=FRAME.y & (FRAME.g != "b"))),
}


def verdict_on(model, spread=0.01, **attrs):
    beta = scattered([-np.log(4)] + [0] * (len(model.names) - 1), spread)
    result = result_of(model, {"beta": beta}, **attrs)
    return judge(model, result, cdajax.summarize(result))


def test_a_sound_fit_has_nothing_said_against_it():
    verdict = verdict_on(cdajax.from_formula("y ~ x * g", FRAME))
    assert verdict[:3] == ([], [], []) and verdict.headline.startswith("No problems found")


@pytest.mark.parametrize(
    "words, formula, frame",
    [
        *((words, *case) for words, case in SPARSE.items()),
        ("Every outcome is an event", "y ~ x", FRAME.assign(y=1)),
        ("no events in `g[a]` (the reference level).", "y ~ z + g", FRAME.assign(y=FRAME.y & (FRAME.g != "a"))),
        ("no events in `S(g)[c]` (the reference level).", "y ~ S(g)", FRAME.assign(y=FRAME.y & (FRAME.g != "c"))),
        ("no events in `g[a]` and `g[c]`.", "y ~ 0 + g", FRAME.assign(y=FRAME.y & (FRAME.g == "b"))),
        ("no events in the rows where `x` is 0.", "y ~ x + z", FRAME.assign(y=FRAME.y & (FRAME.x == 1))),
        ("no events in `g[c]:x`.", "y ~ g * x", FRAME.assign(y=FRAME.y & ~((FRAME.g == "c") & (FRAME.x == 1)))),
        ("no events in `g[(5, 9]]`.", "y ~ g", FRAME.assign(g=np.where(FRAME.z % 5 == 1, "(5, 9]", "(0, 5]"))),
        ("only events in `g[c]`.", "y ~ g", FRAME.assign(y=FRAME.y | (FRAME.g == "c"))),
        ("With 4 events for 2 coefficients", "y ~ x", FRAME[:20]),
        ("far from the predicted ones", "y ~ x", FRAME.assign(y=FRAME.z % 3 == 0)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_cautions(words, formula, frame):
    verdict = verdict_on(cdajax.from_formula(formula, frame))
    assert words in " ".join(verdict.cautions) and "with care" in verdict.headline


def test_a_category_is_judged_by_the_rows_that_count():
    weights = np.where((FRAME.g == "b") & FRAME.y, 0, 1)
    assert "`g[b]`" in verdict_on(cdajax.from_formula("y ~ g", FRAME, weights=weights)).cautions[0]
    assert verdict_on(cdajax.from_formula("y ~ g", FRAME, weights=1 * (FRAME.g != "b"))).cautions == []


def test_a_posterior_as_wide_as_its_prior_is_named():
    model = cdajax.from_formula("y ~ x", FRAME)
    assert "add little to the prior of `x`." in verdict_on(model, np.array([0.1, 2.4])).cautions[0]


def test_what_sample_warned_of_leads_the_verdict():
    verdict = verdict_on(cdajax.from_formula("y ~ x", FRAME), problems="These draws are approximate: so.")
    assert verdict.problems == ["These draws are approximate: so."] and verdict.headline.startswith("Do not rely")


def test_levels_of_a_group_with_no_events_are_only_noted():
    model = cdajax.from_formula("y ~ (1|g)", FRAME.assign(y=FRAME.y & (FRAME.g != "b")))
    draws = {"beta": scattered([-np.log(4)], 0.01), "sd_g": scattered(2, 0.1), "u_g": scattered([0, -6, 0], 0.01)}
    result = result_of(model, draws)
    verdict = judge(model, result, cdajax.summarize(result))
    assert "no events in 1 of the 3 levels of `g`" in verdict.notes[0] and not verdict.cautions


@pytest.mark.long
@pytest.mark.parametrize("words", SPARSE)
def test_sparse_data_fit_under_the_default_prior_and_the_page_says_so(words, tmp_path):
    model = cdajax.from_formula(*SPARSE[words])
    with warnings.catch_warnings(action="error", category=cdajax.FitWarning):
        result = cdajax.sample(model, progress=False)
    cdajax.write_report(model, result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert words in page.replace("<code>", "`").replace("</code>", "`") and "with care" in page


def test_rows_that_were_left_out_are_counted():
    model = cdajax.from_formula("y ~ z", FRAME.assign(z=FRAME.z.mask(FRAME.x == 1)), drop_missing=True)
    lines = describe(model, result_of(model, {"beta": scattered([0, 0], 1)}))
    assert lines["Missing"] == "600 of 1,200 rows were left out for missing values: 600 in z"
