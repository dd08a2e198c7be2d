import csv

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cdajax
from cdajax.report import summary
from cdajax.sampling import diagnostics
from cdajax.sampling.result import import_arviz
from tests.report.made_up import result_of, scattered

FRAME = {"y": [0, 1, 0, 1], "x": [1.0, 2.0, 4.0, 3.0]}


def with_levels(count, **keywords):
    model = cdajax.from_formula("y ~ (1|g)", {"y": np.arange(count) % 2, "g": np.arange(count)})
    effects = scattered(np.arange(count), 1.0, 2, 20)
    draws = {"beta": scattered([0], 1, 2, 20), "sd_g": scattered(1, 0.1, 2, 20), "u_g": effects}
    return effects, result_of(model, draws, **keywords)


@pytest.mark.end_to_end
def test_the_table_is_what_numpy_and_arviz_give(monkeypatch):
    monkeypatch.setattr(summary, "_BLOCK_CELLS", 1)
    beta = scattered([-3, 0.5], 0.2).cumsum(axis=1) / np.arange(1, 501)[:, None] ** 0.5
    result = result_of(cdajax.from_formula("y ~ x", FRAME), {"beta": beta})
    table, arviz = cdajax.summarize(result), import_arviz()
    assert list(table.index) == ["Intercept", "x"]
    assert_allclose(table[["mean", "sd"]].T, [beta.mean((0, 1)), beta.std((0, 1), ddof=1)])
    assert_allclose(table[["q2.5", "q97.5"]].T, np.quantile(beta, [0.025, 0.975], axis=(0, 1)))
    assert_allclose(table["ess_bulk"], arviz.ess(result)["beta"])
    assert_allclose(table["r_hat"], arviz.rhat(result)["beta"])


@pytest.mark.parametrize(
    "keywords, ratio",
    [
        ({}, "odds_ratio"),
        ({"family": "poisson"}, "rate_ratio"),
        ({"link": "cloglog"}, "hazard_ratio"),
        ({"link": "probit"}, None),
    ],
)
def test_ratios_follow_the_link(keywords, ratio):
    beta = scattered([-3, 0.5], 0.5)
    table = cdajax.summarize(result_of(cdajax.from_formula("y ~ x", FRAME, **keywords), {"beta": beta}))
    ratios = table.filter(like="ratio")
    assert list(ratios) == ([ratio, f"{ratio}_q2.5", f"{ratio}_q97.5"] if ratio else [])
    if ratio:
        assert_allclose(ratios.loc["x"], np.quantile(np.exp(beta[..., 1]), [0.5, 0.025, 0.975]), rtol=1e-4)
        assert ratios.loc["Intercept"].isna().all()


def test_a_large_group_has_every_estimate_and_some_diagnostics():
    effects, result = with_levels(3000)
    levels = cdajax.summarize(result).iloc[2:]
    assert_allclose(levels["mean"], effects.mean((0, 1)))
    assert levels["q97.5"].notna().all() and levels["r_hat"].count() == 200 and levels["odds_ratio"].isna().all()


def test_variables_left_out_have_their_moments():
    effects, result = with_levels(5, left_out=["u_g", "beta"])
    table = cdajax.summarize(result)
    assert list(table.index[:3]) == ["Intercept", "sd_g", "u_g[0]"] and table["q2.5"].count() == 1
    assert_allclose(table[["mean", "sd"]][2:].T, [effects.mean((0, 1)), effects.std((0, 1))])


def test_diagnostics_are_computed_once_for_the_same_draws(monkeypatch):
    result = result_of(cdajax.from_formula("y ~ x", FRAME), {"beta": scattered([0, 0], 1, seed=11)})
    counts, diagnose = [], diagnostics._diagnose
    monkeypatch.setattr(diagnostics, "_diagnose", lambda draws: counts.append(len(draws)) or diagnose(draws))
    diagnostics.find_problems(result.posterior, {"acceptance_rate": np.ones(1)}, "cda")
    assert cdajax.summarize(result)["r_hat"].max() < 1.01 and counts == [2]
    result.posterior["beta"].values[0, :, 1] += 3
    assert cdajax.summarize(result).loc["x", "r_hat"] > 1.2 and counts == [2, 1]


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_cell_of_the_file_is_a_formula(tmp_path, delimiter):
    names = ["=1+1", "+a", " -b", "@SUM(A1)", "\t=c", "g[x;=d]", "g[x\t=e]", "g[x\r=f]", "g[x,=g]", "plain"]
    summary.write_csv(pd.DataFrame({"mean": 1.5}, pd.Index(names, name="parameter")), tmp_path / "summary.csv")
    with open(tmp_path / "summary.csv", newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
    assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]
    table = pd.read_csv(tmp_path / "summary.csv", index_col=0)
    assert [name.removeprefix("'") for name in table.index] == names and (table["mean"] == 1.5).all()
