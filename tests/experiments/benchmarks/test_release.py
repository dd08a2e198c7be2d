import numpy as np
import pandas as pd
import pytest

from experiments.benchmarks import process, release


def row(ess=2000, r_hat=1.0, seconds=10.0, has_goal=True):
    default, timed = {"ess": ess, "r_hat": r_hat, "seconds": 2.0}, {"ess": 900, "r_hat": r_hat, "seconds": 3.0}
    return {
        "status": "ok",
        "seconds": seconds,
        "peak_gb": 0.5,
        "default": default,
        "timed": timed,
        "has_goal": has_goal,
    }


def test_only_a_run_that_did_not_stop_at_its_goal_is_scaled_and_only_a_converged_one_has_an_efficiency():
    assert release.score(row()) == {"answer_seconds": 10, "efficiency": 300, "peak_gb": 0.5, "note": ""}
    assert release.score(row(has_goal=False))["answer_seconds"] == 9
    short = release.score(row(ess=250, r_hat=1.03))
    assert short["answer_seconds"] == 16 and np.isnan(short["efficiency"])
    assert "scaled from 250" in short["note"] and "R-hat 1.030" in short["note"]


def test_ratios_are_of_medians_and_a_failure_is_reported():
    rows = [("released", row(seconds=seconds)) for seconds in (19, 20, 90)]
    rows += [("current", row()), ("current", {"status": "failed", "reason": "MemoryError"})]
    text = release.summarise("a", pd.DataFrame([{"side": side} | release.score(each) for side, each in rows]))
    assert "released 20, current 10, current/released 0.5" in text and "current: failed: MemoryError" in text


def test_a_process_has_the_checkouts_cdajax_and_no_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    for package in ("cdajax", "experiments"):
        (tmp_path / package).mkdir()
        (tmp_path / package / "__init__.py").touch()
    (tmp_path / "cdajax" / "probe.py").write_text(
        "import json, os, experiments.benchmarks\nprint(json.dumps({'cache': os.getenv('JAX_COMPILATION_CACHE_DIR')}))"
    )
    assert process.run_alone("cdajax.probe", {}, tmp_path) == {"cache": None}


@pytest.mark.parametrize(
    ("more", "message"), [([], "has no package `cdajax`"), (["--cases", "flights"], "no case 'flights'")]
)
def test_bad_arguments_are_refused_before_anything_runs(more, message, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        release.main(["--released", str(tmp_path), *more])
    assert message in capsys.readouterr().err


def test_a_point_estimate_is_set_beside_the_time_and_the_posterior():
    estimate = {"status": "ok", "seconds": 40, "estimates": {"x": 1.5, "g[T.b]": 0.0, "other": 9}}
    rival = release.score_rival("glum", estimate, {"x": (1, 0.25), "g[b]": (1, 1), "sd_h": (1, 1)})
    text = release.summarise("a", pd.DataFrame([{"side": "rival"} | rival, {"side": "current"} | release.score(row())]))
    assert "current/rival 0.25" in text and "2 of the 3" in text and "2.00 at most (x: 1.5 against 1)" in text
