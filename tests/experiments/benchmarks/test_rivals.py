import numpy as np
import pandas as pd
import pytest

import cdajax
from experiments.benchmarks import rivals
from experiments.benchmarks.independence import independence
from experiments.benchmarks.programs import PEERS
from experiments.benchmarks.settings import Config
from experiments.config import CONFIGS, read_config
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
    table = rivals.add_ratios(cells)
    np.testing.assert_allclose(table["steady_ratio"], [10, 0.5, 1, np.nan, np.nan])
    assert table["end_to_end_ratio"][0] == pytest.approx(14 / 5)
    assert rivals.add_ratios(cells.drop([1, 2]))["steady_ratio"][0] == 2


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
        model = { simulate = "logistic", rows = 500, intercept = -2.0, slopes = [1.0] }
        runs = { default = {}, unsuited = {} }
    """)
    rivals.run(config, tmp_path / "benchmark", quick=False, only=None)
    table = pd.read_csv(tmp_path / "benchmark" / "results.csv", index_col="run")
    assert table.loc["default", "ess"] > 500 and table.loc["default", "ran"] == "cda"
    assert "InputError" in table.loc["unsuited", "reason"]
    assert table.loc["default", "setup_seconds"] > table.loc["default", "compile_seconds"] > 0


def test_the_config_is_checked_before_anything_runs(tmp_path):
    shipped, config = CONFIGS / "benchmark.toml", tmp_path / "bad.toml"
    assert "flights_8h" in read_config(shipped, Config).cases
    for old, new in [("draws", "drows"), ("runs.plain_da", "runs.plain"), ("model.link", "model.lnk")]:
        config.write_text(shipped.read_text().replace(f"{old} =", f"{new} ="))
        with pytest.raises(cdajax.InputError, match=rf"\b{new.split('.')[-1]}\b"):
            rivals.run(config, tmp_path / "out", quick=True, only=None)
    assert not (tmp_path / "out").exists()


def test_a_peer_gets_the_benefit_of_a_short_or_unfinished_run():
    cells = pd.DataFrame(
        [
            ("auto", "ok", 1.0, 8000, 9000, 0.1, 7),
            ("cdajax_sample", "ok", 1.0, 4000, 8000, 1.0, 4),
            ("numpyro_nuts", "ok", 1.1, 20, 100, 1.0, 10),
            ("bambi_nutpie", "unfinished", *[np.nan] * 4, 40),
        ],
        columns=["sampler", "status", "r_hat", "ess_bulk", "total_draws", "sampling_seconds", "setup_seconds"],
    ).assign(case="a", rows=10, events=2, parameters=1)
    table = rivals.add_ratios(cells)
    np.testing.assert_allclose(table["end_to_end_seconds"][1:], [5, 50, 40])
    assert "| 100† | 5 | 50 | > 40 | **> 8×** |" in rivals.as_markdown(table)


@pytest.mark.long
@pytest.mark.parametrize("peer", PEERS)
@pytest.mark.parametrize("extra, link", [("", "logit"), (" + (1|herd)", "logit"), ("", "probit"), ("", "cloglog")])
def test_a_peer_has_our_posterior(data_dir, tmp_path, peer, extra, link):
    for package in PEERS[peer]:
        pytest.importorskip(package)
    model = {"file": "cbpp.csv", "formula": f"incidence ~ C(period){extra}", "family": "binomial", "trials": "size"}
    model["link"] = link
    run = {"chains": 2, "draws": 4000, "warmup": 500, "seed": 0}
    options = {"options": {"backend": "jax"}} if peer == "bambi_nutpie" else {}
    ours, theirs = (
        rivals._run_cell({"model": model, "limit": None, "run": run | own}, tmp_path / "cell.json")
        for own in ({"sampler": "cdajax_sample"}, {"sampler": peer} | options)
    )
    error = np.array(ours["sds"]) * np.sqrt(1 / ours["ess_bulk"] + 1 / theirs["ess_bulk"])
    for moment in ("means", "sds"):
        assert (np.abs(np.subtract(ours[moment], theirs[moment])) < Z_LIMIT * error).all()
