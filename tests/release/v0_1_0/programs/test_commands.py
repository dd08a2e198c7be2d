"""Programs that use the command line and job files."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import cdajax
from tests.release.tools import SHARES, assert_same_posterior, command, free_address
from tests.release.v0_1_0 import cases

JOBS = Path(__file__).parent / "jobs"
ROWS, NEW = cases.rows(), cases.new_rows()


def write_awkwardly(frame, path):
    """Write a file that needs every option of reading, with a last row that lacks values."""
    frame = pd.concat([frame, frame.head(1).assign(y=np.nan, age=np.nan)]).assign(town="Łódź")
    frame.to_csv(path, sep="!", decimal=",", encoding="cp1250", index=False)


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(JOBS, tmp_path, dirs_exist_ok=True)
    shutil.copy(cases.STORED / "rows.csv", tmp_path)
    write_awkwardly(ROWS, tmp_path / "rows.txt")
    return tmp_path


def assert_is_of_the_shares(posterior, prior):
    """The model is a weighted binomial with an intercept alone, and the cloglog link."""
    grid = np.linspace(-5, -4, 10_001)
    events, trials = ROWS["w"] @ ROWS["y"], ROWS["w"] @ ROWS["n"]
    density = stats.binom.pmf(events, trials, stats.gumbel_l.cdf(grid)) * prior.pdf(grid)
    mass = integrate.cumulative_trapezoid(density, initial=0)
    assert_same_posterior(posterior["beta"], np.interp(SHARES, mass / mass[-1], grid))
    assert posterior.attrs["num_rows"] == 128


def assert_is_of_the_groups(posterior, group_prior):
    """The intercept is near the mean of the sites' log rates, which it would miss by 0.5 without the exposure."""
    totals = ROWS.groupby("site")[["count", "years"]].sum()
    assert abs(posterior["beta"].median() - np.log(totals["count"] / totals["years"]).mean()) < 0.1
    assert f"sd_site ~ {group_prior}" in posterior.attrs["priors"]


@pytest.mark.long
def test_fit(folder):
    printed = command(
        *("fit", folder / "rows.txt", "--formula", "y ~ 1", "--out", folder / "fit"),
        *("--family", "binomial", "--link", "cloglog", "--trials", "n", "--weights", "w"),
        *("--chains", 6, "--draws", 300, "--warmup", 100, "--seed", 3, "--sampler", "cda", "--thin", 2),
        *("--dtype", "float32", "--drop-missing", "--encoding", "cp1250", "--delimiter", "!", "--decimal", ","),
    )
    posterior = cdajax.load(folder / "fit")[1].posterior
    assert "Intercept" in printed and posterior["beta"].shape == (6, 300, 1)
    assert [posterior.attrs[name] for name in ("seed", "sampler", "thin", "dtype")] == [3, "cda", 2, "float32"]
    assert_is_of_the_shares(posterior, stats.norm(0, 10))
    assert {"posterior.nc", "summary.csv", "report.html", "checkpoint"} <= set(os.listdir(folder / "fit"))


@pytest.mark.long
def test_fit_with_groups(folder):
    command(
        *("fit", folder / "rows.csv", "--formula", "count ~ 1 + (1|site)", "--out", folder / "fit"),
        *("--family", "poisson", "--exposure", "years", "--keep", "beta", "--keep", "sd_site"),
    )
    result = cdajax.load(folder / "fit")[1]
    assert set(result.posterior.data_vars) == {"beta", "sd_site"} and "u_site" in result.posterior_moments
    assert_is_of_the_groups(result.posterior, "half-t(3, 0, 2.5)")


def test_bad_input_exits_with_status_2(folder):
    assert "agee" in command("fit", folder / "rows.csv", "--formula", "event ~ agee", "--out", folder / "a", status=2)


def test_predict(tmp_path):
    fit, out = cases.STORED / "fits" / "regression", tmp_path / "out.csv"
    write_awkwardly(NEW, tmp_path / "new.txt")
    command(
        *("predict", fit, tmp_path / "new.txt", "--out", out, "--kind", "expected", "--interval", 0.8, "--draws", 2),
        *("--id", "town", "--id", "site", "--trials", 1000, "--offset", "shift"),
        *("--drop-missing", "--encoding", "cp1250", "--delimiter", "!", "--decimal", ","),
    )
    table = pd.read_csv(out)
    assert list(table.columns) == ["row", "town", "site", "mean", "sd", "lower", "upper", "draw_0", "draw_1"]
    assert table["town"].tolist() == ["Łódź"] * 5
    wanted = cdajax.predict(*cdajax.load(fit), NEW, kind="expected", interval=0.8, trials=1000, offset="shift")
    np.testing.assert_allclose(table[["mean", "sd", "lower", "upper"]], wanted, rtol=1e-5)


def test_predict_with_groups(tmp_path):
    fit, new, out = cases.STORED / "fits" / "exposed", tmp_path / "new.csv", tmp_path / "out.csv"
    (frame := NEW.assign(site=["a", "b", "c", "unseen", "unseen"])).to_csv(new, index=False)
    printed = command("predict", fit, new, "--out", out, "--group-effects", "--exposure", 3, "--seed", 4)
    wanted = cdajax.predict(*cdajax.load(fit), frame, interval=0.95, exposure=3, seed=4)
    np.testing.assert_allclose(pd.read_csv(out)["mean"], wanted[:, 0], rtol=1e-5)
    assert "unseen" in printed
    command("predict", fit, new, "--out", out, "--no-group-effects")
    wanted = cdajax.predict(*cdajax.load(fit), frame, interval=0.95, group_effects=False)
    np.testing.assert_allclose(pd.read_csv(out)["mean"], wanted[:, 0], rtol=1e-5)


@pytest.mark.long
def test_run(folder):
    command("run", folder / "run-shares.toml")
    posterior = cdajax.load(folder / "fit")[1].posterior
    assert posterior["beta"].shape == (6, 300, 1) and "StudentT(4, -3, 2)" in posterior.attrs["priors"]
    assert [posterior.attrs[name] for name in ("seed", "sampler", "scale", "thin")] == [3, "metropolis", 2, 2]
    assert_is_of_the_shares(posterior, stats.t(4, -3, 2))


@pytest.mark.long
@pytest.mark.parametrize(
    "job, group_prior, keeps_effects",
    [("run-groups.toml", "half-t(5, 0, 0.5)", False), ("run-variance.toml", "flat on the variance", True)],
)
def test_run_with_groups(job, group_prior, keeps_effects, folder):
    command("run", folder / job)
    posterior = cdajax.load(folder / "fit")[1].posterior
    assert posterior["beta"].shape == (4, 1000, 1) and ("u_site" in posterior) == keeps_effects
    assert_is_of_the_groups(posterior, group_prior)


@pytest.mark.long
def test_run_on_two_hosts(folder):
    """The first process learns its place from the file, and the second from flags."""
    job, address = folder / "run-hosts.toml", free_address()
    job.write_text(job.read_text("utf-8").replace("ADDRESS", address), "utf-8")
    environment = os.environ | {"PYTHONPATH": str(Path(cdajax.__file__).parents[1])}

    def start(*arguments):
        return subprocess.Popen([sys.executable, "-m", "cdajax", *map(str, arguments)], cwd=folder, env=environment)

    hosts = [start("run", job), start("run", job, "--coordinator", address, "--num-processes", 2, "--process-id", 1)]
    try:
        assert [host.wait(300) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    posterior = cdajax.load(folder / "fit")[1].posterior
    assert posterior.attrs["devices"] == 2 and any((folder / "compiled").iterdir())
    assert_same_posterior(posterior["beta"], np.log(stats.gamma.ppf(SHARES, ROWS["count"].sum()) / 128))


@pytest.mark.long
def test_compare(folder):
    command("compare", folder / "compare-shares.toml")
    table = pd.read_csv(folder / "compared" / "compare.csv")
    assert table[["label", "sampler", "chains", "seed", "draws", "dtype", "status"]].values.tolist() == [
        ["cda", "cda", 4, 0, 500, "float64", "ok"],
        ["cda", "cda", 4, 1, 500, "float64", "ok"],
        ["walk", "metropolis", 6, 3, 300, "float32", "ok"],
    ]
    assert table["superchains"][2] == 2 and table["disagreement"].min() == 0
    for path in table["draws_file"]:
        assert_is_of_the_shares(cdajax.load(path)[1].posterior, stats.t(4, -3, 2))


@pytest.mark.long
def test_compare_with_groups(folder):
    command("compare", folder / "compare-groups.toml", "--out", folder / "elsewhere")
    assert {"compare.csv", "efficiency.png", "cells"} <= set(os.listdir(folder / "elsewhere"))
    (path,) = pd.read_csv(folder / "elsewhere" / "compare.csv")["draws_file"]
    assert_is_of_the_groups(cdajax.load(path)[1].posterior, "half-t(5, 0, 0.5)")


@pytest.mark.long
def test_demo(tmp_path):
    command("demo", "--out", tmp_path, "--chains", 2, "--draws", 300, "--seed", 1, "--sampler", "cda")
    posterior = cdajax.load(tmp_path)[1].posterior
    assert posterior["beta"].shape == (2, 300, 7) and (tmp_path / "report.html").is_file()
    assert [posterior.attrs[name] for name in ("num_rows", "num_events", "seed", "sampler")] == [336_776, 67, 1, "cda"]


@pytest.mark.long
def test_doctor():
    printed = command("doctor")
    assert "float64: ok" in printed and "float32: ok" in printed
