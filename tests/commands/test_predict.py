import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cdajax
from cdajax.cli import main
from cdajax.files.reader import read_table
from tests.inference.fits import made_up_fit

TRAINING = """n,x,years,zip,country,smoker,plan
1,0.5,1,007,DE,Yes,1.10
0,1.5,2,120,NA,No,1.1
3,2.5,1,010,DE,No,B
2,4.5,3,120,NA,Yes,1.10
"""


def command(*arguments):
    with pytest.raises(SystemExit) as exit_info:
        main(["predict", *map(str, arguments)])
    return exit_info.value.code


@pytest.fixture
def fit(tmp_path, monkeypatch):
    """The model, its result and its table, whose file is gone."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "training.csv").write_text(TRAINING)
    frame = read_table("training.csv")
    (tmp_path / "training.csv").unlink()
    formula = "n ~ scale(x) + country + smoker + C(plan) + (1|zip)"
    model = cdajax.from_formula(formula, frame, family="poisson", exposure="years")
    result = made_up_fit(model)
    cdajax.save(model, result, "fit")
    return model, result, frame


@pytest.mark.end_to_end
def test_a_new_process_predicts_from_the_folder_alone(fit, tmp_path):
    (tmp_path / "new.csv").write_text(TRAINING)
    subprocess.run([sys.executable, "-m", "cdajax", "predict", "fit", "new.csv", "--out", "out.csv"], check=True)
    written = pd.read_csv("out.csv", index_col="row")
    assert list(written) == ["mean", "sd", "lower", "upper"] and list(written.index) == [0, 1, 2, 3]
    assert_allclose(written, cdajax.predict(*fit[:2], interval=0.95))


@pytest.mark.parametrize("form", ["csv", "gz", "semicolons", "xlsx", "parquet"])
def test_a_file_of_one_row_is_typed_as_the_training_file_was(fit, tmp_path, form):
    row = {"x": [4.5], "years": [3], "zip": ["120"], "country": ["NA"], "smoker": ["YES"], "plan": ["1.10"]}
    new, path = pd.DataFrame(row), tmp_path / "new"
    if form == "xlsx":
        new.to_excel(path, index=False, engine="openpyxl")
    elif form == "parquet":
        new.to_parquet(path)
    else:
        text = new.to_csv(index=False, **({"sep": ";", "decimal": ","} if form == "semicolons" else {})).encode()
        path.write_bytes(gzip.compress(text) if form == "gz" else text)
    assert command("fit", path, "--out", "out.csv") == 0
    assert_allclose(pd.read_csv("out.csv", index_col="row"), cdajax.predict(*fit[:2], interval=0.95)[3:])


def test_draws_ids_new_groups_and_missing_values(fit, tmp_path, capsys):
    lines = ["=id,x,zip,country,smoker,plan", "0012,1,999,DE,no,B", "2,1,007,DE,NA,B", "=1+1,1,999,DE,no,B"]
    (tmp_path / "new.csv").write_text("\n".join(lines))
    options = ["--kind", "outcome", "--draws", 4, "--id", "=id", "--exposure", 50, "--interval", 0.5, "--seed", 2]
    assert command("fit", "new.csv", "--out", "out/p.csv", *options, "--drop-missing") == 0
    printed = capsys.readouterr()
    assert "new levels, such as '999'" in printed.out and "Left out 1 rows" in printed.err
    written = pd.read_csv("out/p.csv", index_col="row")
    assert written["'=id"].to_dict() == {0: "0012", 2: "'=1+1"}
    new = {"x": [1, 1], "zip": ["999"] * 2, "country": ["DE"] * 2, "smoker": ["No"] * 2, "plan": ["B"] * 2}
    draws = cdajax.predict(*fit[:2], new, kind="outcome", exposure=50, seed=2).values.reshape(100, 2)
    assert_allclose(written.filter(like="draw_"), draws[::25].T)
    assert_allclose(written["mean"], draws.mean(0))


def test_a_fit_from_arrays_reads_columns_by_name(tmp_path):
    X, groups = np.array([[1.0, 0], [1, 2]]), {"g": ["01", "10"], "x1|g": (["01", "10"], [0, 2])}
    model = cdajax.from_arrays(X, [1, 2], family="poisson", exposure=[1, 3], groups=groups)
    result = made_up_fit(model)
    cdajax.save(model, result, tmp_path)
    (tmp_path / "new.csv").write_text("t,g,x1,x0\n3,10,2,1\n")
    assert command(tmp_path, tmp_path / "new.csv", "--out", tmp_path / "out.csv", "--exposure", "t") == 0
    assert_allclose(
        pd.read_csv(tmp_path / "out.csv", index_col="row"), cdajax.predict(model, result, interval=0.95)[1:]
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TRAINING.replace("NA", "FR"), [], "'country' has the level 'FR' in line 3"),
        (TRAINING.replace("years", "year"), [], "no column 'years'"),
        (TRAINING.replace("2.5", "tall"), [], "'tall' in line 4"),
        (TRAINING, ["--kind", "mean"], "no kind of prediction 'mean'"),
        (TRAINING, ["--draws", 101], "only 100 draws"),
        (TRAINING, ["--trials", "n"], "takes no `trials`"),
        (TRAINING, ["--out", "new.csv"], "one of the inputs"),
        (TRAINING, ["--out", "fit/posterior.nc"], "one of the inputs"),
        (TRAINING, ["--out", "new.csv/out.csv"], "Cannot write"),
    ],
)
def test_bad_input_exits_2_and_loses_nothing(fit, tmp_path, capsys, text, options, message):
    (tmp_path / "new.csv").write_text(text)
    (tmp_path / "out.csv").write_text("earlier")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert command("fit", "new.csv", "--out", "out.csv", *options) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_an_id_that_is_a_number_stays_one_and_none_can_steer_a_terminal(fit, tmp_path):
    ids = ["-5", "-0.5", "+1.50", "-5+5", "a\x1b[2Jb"]
    (tmp_path / "new.csv").write_text(
        "\n".join(["id,x,years,zip,country,smoker,plan", *(f"{own},1,1,007,DE,No,B" for own in ids)])
    )
    assert command("fit", "new.csv", "--out", "out.csv", "--id", "id") == 0
    cells = [line.split(",")[1] for line in (tmp_path / "out.csv").read_text().splitlines()[1:]]
    assert cells == ["-5", "-0.5", '"+1.50"', '"\'-5+5"', '"a\\x1b[2Jb"']


def test_na_in_new_rows_is_what_it_was_in_training(fit, tmp_path, capsys):
    (tmp_path / "new.csv").write_text(
        "x,years,zip,country,smoker,plan\n1,1,007,NA,No,B\nNA,1,007,NA,No,B\n1,1,NA,DE,No,B"
    )
    assert command("fit", "new.csv", "--out", "out.csv", "--drop-missing") == 0
    assert list(pd.read_csv("out.csv")["row"]) == [0] and capsys.readouterr().err.count("Warning") == 1
