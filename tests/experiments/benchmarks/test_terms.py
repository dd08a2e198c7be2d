import math
import time

import numpy as np
import pandas as pd
import pytest

from experiments.benchmarks.programs.r_estimates import as_mgcv
from experiments.benchmarks.settings import Config
from experiments.benchmarks.terms import __main__ as command, cell, scores, table
from experiments.cases import sparse_data
from experiments.config import CONFIGS, read_config

CONFIG = read_config(CONFIGS / "benchmark.toml", Config)


def sampled(ess=500.0, r_hat=1.0, draws=1000, **more):
    times = {"setup_seconds": 10.0, "sampling_seconds": 5.0}
    return {"status": "ok", "ess": ess, "r_hat": r_hat, "chains": 2, "draws": draws} | times | more


def test_a_converged_rival_counts_as_measured_and_any_other_gets_a_bound_in_its_favour():
    assert scores.score_rival(sampled())[:3] == (100, 20, False)
    assert scores.score_rival(sampled(ess=5, r_hat=1.5, draws=20))[:3] == (8, 135, True)
    assert scores.score_rival(sampled(ess=5, r_hat=1.5))[:3] == (40, 35, True)
    assert scores.score_rival(sampled(ess=250, r_hat=1.03))[:3] == (100, 20, True)
    stopped = {"setup_seconds": 30, "gradients_per_second": 70, "credited_steps": 7}
    assert scores.score_rival(stopped)[:3] == (10, 130, True)


def test_an_unfinished_warm_up_is_credited_with_its_short_trajectories():
    assert scores.credited_steps([np.full(5, 1023), np.full(50, 63)]) == scores.IDEAL_STEPS
    assert scores.credited_steps([np.repeat([1023, 31, 63], 20), np.full(50, 63)]) == 31


def test_cdajax_gets_no_credit():
    score = scores.score_own(sampled(r_hat=1.03, seconds=15.0, ran="cda"))
    assert math.isnan(score.efficiency) and score.is_bound and "not counted" in score.note


def test_the_table_marks_every_bound():
    rows = {
        "answer": sampled(ess=1000, seconds=15.0, ran="cda"),
        "nuts": sampled(ess=100),
        "nutpie": sampled(ess=5, r_hat=1.5),
        "glmmTMB": {"status": "unfinished", "setup_seconds": 60},
        "bam": {"status": "skipped", "reason": "it is not installed"},
    }
    text = table.as_markdown([table.Cell("a", name, name, row) for name, row in rows.items()])
    assert "≥ 5× nutpie; 10× nuts" in text and "glmmTMB > 60 (< 0.25)" in text and "skipped: it is not" in text


def test_cells_are_chosen_saved_and_resumed(tmp_path, monkeypatch):
    ran = []
    monkeypatch.setattr(command, "_measure", lambda job: ran.append(job["seconds"]) or sampled())
    monkeypatch.setattr(command, "describe_machine", lambda *_: {})
    monkeypatch.setattr(command.compileall, "compile_dir", lambda *_, **__: None)
    for more in "centered --limit 7", "centered --limit 7", "noncentered --limit 8", "centered --full":
        command.main(["--out", str(tmp_path), "--cases", "nyc_tracts", "--cells", *more.split()])
    assert ran == [7, 8, 3600] and "| noncentered |" in (tmp_path / "table.md").read_text("utf-8")
    with pytest.raises(SystemExit, match="2"):
        command.main(["--out", str(tmp_path), "--cells", "centred"])


def test_the_day_of_the_year_is_the_calendars():
    dates = pd.date_range("2013-01-01", "2013-12-31")
    frame = pd.DataFrame({"month": dates.month, "day": dates.day})
    derived = frame.eval(CONFIG.structured["flights_smooths"].model.derive, engine="python")
    np.testing.assert_array_equal(derived["day_of_year"], dates.day_of_year)


def test_mgcv_gets_the_time_as_a_smooth_or_a_group():
    assert as_mgcv("y ~ s(x) + ar1(t)", "smooth") == 'y ~ s(x, bs="cr") + s(t, bs="cr")'
    assert as_mgcv("y ~ rw1(t) + (1|g)", "group") == 'y ~ s(t, bs="re") + s(g, bs="re")'


def test_the_sparse_matrix_is_as_full_as_stated():
    X, y = sparse_data(12_000, 300, 0.01, 40)
    assert X.shape == (12_000, 301) and X.nnz == 12_000 * 4 and X.has_canonical_format and y.sum() == 40
    assert (X[:, [0]].toarray() == 1).all() and X.indices.dtype == np.int32


def test_each_of_nutpies_chains_is_timed_on_its_own(monkeypatch):
    pytest.importorskip("nutpie")
    pytest.importorskip("numpyro")
    from experiments.benchmarks.programs import limited_nuts

    normal = limited_nuts._Target(lambda flat: flat @ flat / 2, lambda flat: flat, np.zeros(3))
    monkeypatch.setattr(limited_nuts, "_target", lambda *_: normal)
    clock = cell.Clock(time.time(), time.time() + 600)
    row = limited_nuts.with_nutpie({}, clock, chains=2, draws=500, warmup=200, seed=0, options={})
    assert (row["chains"], row["draws"]) == (2, 500)
    assert np.abs(row["means"]).max() < 4 / math.sqrt(row["ess"])
