import numpy as np
import pandas as pd
import pytest

import cdajax
from experiments import benchmark, independence
from experiments.__main__ import main
from tests.checks import Z_LIMIT, errors_against_truth
from tests.datasets import three_events, three_events_truth


def test_ratios_are_to_the_best_nuts_that_converged():
    cells = pd.DataFrame(
        {"case": "a", "sampler": ["auto", "nuts", "nuts", "nuts", "da"], "ess": [8000, 400, 800, 4000, 4000]}
    ).assign(r_hat=[1, 1, 1.01, 1.03, np.inf], sampling_seconds=2.0, setup_seconds=4.0)
    table = benchmark.compare(cells)
    np.testing.assert_allclose(table["steady_ratio"], [10, 0.5, 1, np.nan, np.nan])
    assert table["end_to_end_ratio"][0] == pytest.approx(14 / 5)
    assert benchmark.compare(cells.drop([1, 2]))["steady_ratio"][0] == 2


def test_the_independence_sampler_is_a_correct_rival():
    model = cdajax.from_arrays(*three_events(), prior=cdajax.Flat())
    draws, acceptance, _ = independence.run(model, chains=8, draws=3000, warmup=50, seed=0)
    assert 0.5 < acceptance < 1
    assert errors_against_truth(draws, *three_events_truth("logit")).max() < Z_LIMIT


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
    main(["benchmark", "--config", str(config), "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "benchmark" / "results.csv", index_col="run")
    assert table.loc["default", "ess"] > 500 and table.loc["default", "ran"] == "cda"
    assert "InputError" in table.loc["unsuited", "error"]
