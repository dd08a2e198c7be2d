from pathlib import Path

import pandas as pd
import pytest
from matplotlib.image import imread

import cdajax
from cdajax.cli import main
from cdajax.commands.config import read_config
from cdajax.commands.fit import DEMO_FORMULA
from cdajax.commands.job import Comparison

MODEL = 'data = "rates.csv"\nformula = "y ~ x"\nfamily = "binomial"\ntrials = "n"\nout = "out"\n'


def run(folder, text):
    (folder / "rates.csv").write_text("x,y,n\n0,12,1000\n1,30,1000\n")
    (folder / "study.toml").write_text(MODEL + text)
    with pytest.raises(SystemExit) as stopped:
        main(["compare", str(folder / "study.toml")])
    return stopped.value.code


@pytest.mark.end_to_end
def test_a_config_gives_a_table_and_a_plot_and_a_second_run_reuses_its_cells(tmp_path, capsys):
    text = """
        seeds = [0, 1]
        draws = 500
        reference = "=walk"
        samplers."=walk" = { sampler = "metropolis", options = { local = false }, chains = 16 }
        samplers.px_da = { seed = 5 }
    """
    assert run(tmp_path, text) == 0
    assert "px_da, 4 chains, seed 5: InputError: Sampler 'px_da' does not suit" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "out" / "compare.csv")
    assert table[["label", "chains", "seed", "status"]].to_numpy().tolist() == [
        ["'=walk", 16, 0, "ok"],
        ["'=walk", 16, 1, "ok"],
        ["px_da", 4, 5, "failed"],
    ]
    assert 0 < table["disagreement"].max() < 4.5
    assert imread(tmp_path / "out" / "efficiency.png").std() > 0
    assert run(tmp_path, text) == 0
    again = pd.read_csv(tmp_path / "out" / "compare.csv")
    pd.testing.assert_frame_equal(again, table.assign(reused=[True, True, False]))


def test_the_status_is_1_if_everything_failed(tmp_path):
    assert run(tmp_path, 'samplers = ["px_da", { sampler = "px_da", draws = 5 }]') == 1
    assert list(pd.read_csv(tmp_path / "out" / "compare.csv")["label"]) == ["px_da", "px_da_2"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('samplers = ["cda"]\nchanis = 4', ["'chanis'", "Did you mean 'chains'"]),
        ('samplers = ["cda"]\ndraws = "many"', ["`draws` is 'many'", "integer"]),
        ('samplers = ["cda"]\nchains = [4, 1.5]', ["`chains.1` is 1.5", "integer"]),
        ('samplers = ["cda"]\nreference = "cad"', ["'cad'", "Did you mean 'cda'"]),
        ('samplers = ["cda", "nutz"]', ["'nutz'", "Did you mean 'nuts'"]),
        ("samplers = 3", ["`samplers`", "list of names"]),
        ("samplers = []", ["`samplers` is empty"]),
        ("", ["`samplers` is missing"]),
        ("samplers.cda.warmpu = 5", ["`samplers.cda`", "Did you mean 'warmup'"]),
        ("samplers.nuts.options.dense = true", ["'dense'", "Did you mean 'dense_mass'"]),
        ("samplers.nuts.options.dense_mass = 2", ["`dense_mass` is 2"]),
    ],
)
def test_a_bad_config_is_refused_before_anything_runs(text, words, tmp_path, capsys):
    assert run(tmp_path, text) == 2
    message = capsys.readouterr().err
    assert all(word in message for word in words), message
    assert not (tmp_path / "out").exists()


def test_the_example_is_the_demo_model():
    example = read_config(Path(__file__).parents[2] / "configs" / "compare.toml", Comparison)
    assert example.formula == DEMO_FORMULA
    assert example.data.samefile(Path(cdajax.__file__).parent / "data" / "flights.csv.gz")
