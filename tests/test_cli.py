import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from cdajax.cli import main
from cdajax.commands import doctor
from cdajax.sampling.result import import_arviz

pytestmark = pytest.mark.end_to_end


def command(*arguments):
    with pytest.raises(SystemExit) as exit_info:
        main([str(argument) for argument in arguments])
    return exit_info.value.code


@pytest.fixture
def claims(tmp_path):
    path = tmp_path / "claims.csv"
    path.write_text("n,years,=area\n100,1000,0\n300,1000,0\n800,1000,1\n")
    return path


def test_the_demo_runs_from_any_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert command("demo") == 0
    printed = capsys.readouterr().out
    for expected in ("336,776 rows, 67 events", "Sampler: cda", "Normal(0, 10)", "origin[LGA]", "No problems found"):
        assert expected in printed
    table = pd.read_csv(tmp_path / "cdajax-demo" / "summary.csv", index_col=0)
    posterior = import_arviz().from_netcdf(tmp_path / "cdajax-demo" / "posterior.nc").posterior
    assert list(table.index) == list(posterior.coefficient.values) and posterior.attrs["result_format"] == 1
    np.testing.assert_allclose(table["mean"], posterior["beta"].mean(["chain", "draw"]))
    np.testing.assert_allclose(table["sd"], posterior["beta"].std(["chain", "draw"], ddof=1))


def test_fit_finds_the_rates_and_keeps_labels_as_text(claims, tmp_path, monkeypatch, capsys):
    out = tmp_path / "new" / "folder"
    arguments = ["fit", claims, "--formula", "n ~ `=area`", "--family", "poisson", "--exposure", "years", "--out", out]
    assert command(*arguments) == 0
    table = pd.read_csv(out / "summary.csv", index_col=0)
    np.testing.assert_allclose(table["mean"], np.log([0.2, 4]), atol=0.01)
    assert not table.index[1].startswith("=") and "=area" in table.index[1]

    def full_disk(*arguments, **keywords):
        raise OSError("No space left on device")

    before = (out / "summary.csv").read_bytes()
    monkeypatch.setattr(pd.DataFrame, "to_csv", full_disk)
    assert command(*arguments, "--draws", 10) == 2
    printed = capsys.readouterr()
    assert "Warning: There are only" in printed.out and "No space left" in printed.err
    assert (out / "summary.csv").read_bytes() == before and not list(out.glob(".*"))


def test_a_fit_runs_to_its_effective_draws_unless_the_draws_are_stated(claims, tmp_path, capsys):
    arguments = ["fit", claims, "--formula", "n ~ `=area`", "--family", "poisson", "--exposure", "years", "--ess", 8000]
    assert command(*arguments, "--out", tmp_path / "free") == 0
    assert pd.read_csv(tmp_path / "free" / "summary.csv")[["ess_bulk", "ess_tail"]].min().min() >= 8000
    assert command(*arguments, "--draws", 1000, "--out", tmp_path / "held") == 0
    assert capsys.readouterr().out.count("stopped at 1,000 draws") == 1


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["--formula", "n ~ yeras", "--family", "poisson"], "Did you mean 'years'"),
        (["--formula", "n ~ years"], "`n` has 100 in line 2"),
        (["--formula", "n ~ ~"], "formula"),
        (["--formula", "n ~ 1", "--family", "poisson", "--sampler", "px_da"], "'cda'"),
    ],
)
def test_bad_input_exits_2_with_one_message(claims, tmp_path, capsys, arguments, message):
    assert command("fit", claims, *arguments, "--out", tmp_path / "out") == 2
    errors = [line for line in capsys.readouterr().err.splitlines() if not line.startswith("cdajax: ")]
    assert len(errors) == 1 and message in errors[0]
    assert not (tmp_path / "out").exists()


def test_an_output_that_cannot_be_written_is_refused_before_the_fit(claims, capsys):
    assert command("fit", claims, "--formula", "n ~ 1", "--out", claims / "out") == 2
    assert "not a writable folder" in capsys.readouterr().err


def test_help_does_not_import_jax():
    process = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cdajax", "--help"], capture_output=True, text=True
    )
    assert process.returncode == 0 and "demo" in process.stdout
    assert "| cdajax" in process.stderr and " jax" not in process.stderr


def test_a_mixed_model_with_awkward_names_is_saved_whole(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"n": rng.poisson(3, 60), "site/day": np.arange(60) % 30, "draw": np.arange(60) // 10})
    frame.to_csv(tmp_path / "visits.csv", index=False)
    arguments = ["--formula", "n ~ (1|`site/day`) + (1|draw)", "--family", "poisson", "--draws", 50, "--out", tmp_path]
    assert command("fit", tmp_path / "visits.csv", *arguments) == 0
    posterior = import_arviz().from_netcdf(tmp_path / "posterior.nc").posterior
    assert posterior["u_site÷day"].shape == (4, 50, 30) and posterior["u_draw"].shape == (4, 50, 6)
    assert len(pd.read_csv(tmp_path / "summary.csv")) == 1 + 2 + 30 + 6


@pytest.mark.long
def test_the_doctor_passes_a_right_fit_and_fails_a_wrong_one(monkeypatch, capsys):
    assert command("doctor") == 0
    printed = capsys.readouterr().out
    assert "Device 0" in printed and "float64: ok" in printed and "float32: ok" in printed
    model, mean, variance = doctor._closed_form()
    monkeypatch.setattr(doctor, "_closed_form", lambda: (model, mean + 0.1 * np.sqrt(variance), variance))
    assert command("doctor") == 1 and "float64: FAILED" in capsys.readouterr().out


@pytest.mark.long
def test_the_doctor_measures_both_samplers_against_the_number_of_chains(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(doctor, "_check_fit", lambda dtype, chains: True)
    assert command("doctor", "--benchmark", "--chains", 4, "--chains", 8, "--out", tmp_path / "new") == 0
    table = pd.read_csv(tmp_path / "new" / "compare.csv")
    assert table[["sampler", "chains"]].values.tolist() == [["cda", 4], ["cda", 8], ["nuts", 4], ["nuts", 8]]
    assert (table["status"] == "ok").all() and table["disagreement"].max() < 4.5
    assert "bulk ESS/s" in capsys.readouterr().out and (tmp_path / "new" / "efficiency.png").stat().st_size > 10_000


def test_the_doctor_refuses_chains_without_the_benchmark(capsys):
    assert command("doctor", "--chains", 4) == 2 and "Add --benchmark" in capsys.readouterr().err
