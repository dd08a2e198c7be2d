from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cdajax
from cdajax.commands.config import read_config
from experiments import benchmark
from experiments.independence import independence
from tests.checks import Z_LIMIT, errors_against_truth
from tests.datasets import three_events, three_events_truth


def test_ratios_are_to_the_best_nuts_that_converged():
    cells = pd.DataFrame(
        {"case": "a", "sampler": ["auto", "nuts", "nuts", "nuts", "da"], "ess_tail": [8000, 400, 800, 4000, 4000]}
    ).assign(
        r_hat=[1, 1, 1.01, 1.03, 1],
        ess_bulk=9000,
        status=["ok"] * 4 + ["stuck"],
        sampling_seconds=2.0,
        setup_seconds=4.0,
    )
    table = benchmark.add_ratios(cells)
    np.testing.assert_allclose(table["steady_ratio"], [10, 0.5, 1, np.nan, np.nan])
    assert table["end_to_end_ratio"][0] == pytest.approx(14 / 5)
    assert benchmark.add_ratios(cells.drop([1, 2]))["steady_ratio"][0] == 2


def test_the_independence_sampler_is_a_correct_rival():
    model = cdajax.from_arrays(*three_events(), prior=cdajax.Flat())
    result = cdajax.sample(model, sampler=independence, chains=8, draws=3000, warmup=50, progress=False)
    assert 0.5 < result.sample_stats["acceptance_rate"].mean() < 1
    assert errors_against_truth(result.posterior["beta"], *three_events_truth("logit")).max() < Z_LIMIT


@pytest.mark.long
def test_a_run_writes_its_table_and_a_failure_is_a_row(tmp_path):
    config = tmp_path / "tiny.toml"
    config.write_text("""
        seed = 0
        runs.default = { sampler = "auto", chains = 4, draws = 500 }
        runs.unsuited = { sampler = "px_da", chains = 4, draws = 500 }
        [cases.tiny]
        model = { simulate = "logistic", rows = 500, coefficients = [-2.0, 1.0] }
        runs = { default = {}, unsuited = {} }
    """)
    benchmark.run(config, tmp_path / "benchmark", quick=False, only=None)
    table = pd.read_csv(tmp_path / "benchmark" / "results.csv", index_col="run")
    assert table.loc["default", "ess"] > 500 and table.loc["default", "ran"] == "cda"
    assert "InputError" in table.loc["unsuited", "reason"]
    assert table.loc["default", "setup_seconds"] > table.loc["default", "compile_seconds"] > 0


def test_the_config_is_checked_before_anything_runs(tmp_path):
    shipped, config = Path(__file__).parents[2] / "configs" / "benchmark.toml", tmp_path / "bad.toml"
    assert "flights_8h" in read_config(shipped, benchmark.Config).cases
    for old, new in [("draws", "drows"), ("runs.plain_da", "runs.plain"), ("model.link", "model.lnk")]:
        config.write_text(shipped.read_text().replace(f"{old} =", f"{new} ="))
        with pytest.raises(cdajax.InputError, match=f"Did you mean '{old.split('.')[-1]}'"):
            benchmark.run(config, tmp_path / "out", quick=True, only=None)
    assert not (tmp_path / "out").exists()
