"""Priors and graphs in flags and job files give the model that Python does."""

import numpy as np
import pandas as pd
import pytest

import cdajax
from cdajax import cli
from cdajax.commands.job import load_model
from cdajax.sampling.checkpoints.identity import fingerprint

FORMULA = "y ~ a + I(x >= 0.5) + (1 + x|g) + bym2(g, graph)"
GRAPH = pd.DataFrame({"one": [0, 1, 2], "other": [1, 2, 3]})


@pytest.fixture
def frame(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.random(60).round(2), "a": list("pqr") * 20, "g": np.arange(60) % 4})
    frame["y"] = rng.integers(2, size=60)
    frame.to_csv(tmp_path / "rows.csv", index=False)
    GRAPH.to_csv(tmp_path / "pairs.csv", index=False)
    return frame


@pytest.fixture
def run(frame, tmp_path, monkeypatch):
    """Run a command as far as its model, and return the status and that model."""
    models = []
    monkeypatch.setattr("cdajax.commands.fit._carry_out", lambda job, **_: models.append(load_model(job)))

    def run(*flags, job=None):
        if job is None:
            files = [str(tmp_path / "rows.csv"), "--graph", str(tmp_path / "pairs.csv"), "--out", str(tmp_path)]
            words = ["fit", *files, "--formula", FORMULA, *flags]
        else:
            head = f'data = "rows.csv"\ngraph = "pairs.csv"\nout = "out"\nformula = "{FORMULA}"\n'
            (tmp_path / "job.toml").write_text(head + job)
            words = ["run", str(tmp_path / "job.toml")]
        with pytest.raises(SystemExit) as stop:
            cli.main(words)
        return stop.value.code, models and fingerprint(models.pop())

    return run


@pytest.mark.parametrize(
    "keywords, flags, job",
    [
        (
            {"prior": cdajax.Horseshoe(1, slab_df=6), "correlation_prior": cdajax.LKJ(2)},
            ["--prior", "Horseshoe(1, slab_df=6)", "--correlation-prior", "lkj(2)"],
            'prior = { distribution = "horseshoe", expected = 1, slab_df = 6 }\ncorrelation_prior = "LKJ(2)"',
        ),
        (
            {"prior": {"a": cdajax.StudentT(3), "I(x >= 0.5)": cdajax.Normal(-1, 0.5)}},
            ["--prior", "a=StudentT(3)", "--prior", "I(x >= 0.5) = Normal(-1, scale=0.5)"],
            '[prior]\na = { distribution = "student_t", df = 3 }\n"I(x >= 0.5)" = "Normal(-1, 0.5)"',
        ),
        (
            {"group_prior": {"x|g": cdajax.HalfStudentT(4, 1)}},
            ["--group-prior", "x|g=HalfStudentT(4, 1)"],
            '[group_prior."x|g"]\ndistribution = "half_student_t"\ndf = 4\nscale = 1',
        ),
    ],
)
def test_flags_and_job_files_say_what_python_does(run, frame, keywords, flags, job):
    plain, wanted = (cdajax.from_formula(FORMULA, frame, namespace={"graph": GRAPH}, **own) for own in ({}, keywords))
    assert fingerprint(plain) != fingerprint(wanted)
    assert run(*flags) == run(job=job) == (0, fingerprint(wanted))


@pytest.mark.parametrize(
    "flags, words",
    [
        (["--prior", "Normel(0, 1)"], "Did you mean 'Normal'"),
        (["--prior", "Normal(0, print(1))"], "plain numbers"),
        (["--prior", "Normal(0, 1, 2)"], "Normal(loc, scale)"),
        (["--prior", "Normal(0, sd=2)"], "no key 'sd'"),
        (["--prior", "Flat", "--prior", "a=Normal(0, 1)"], "a name of its own"),
        (["--prior", "aa=Normal(0, 1)"], "Did you mean 'a'"),
        (["--correlation-prior", "LKJ(0)"], "positive"),
    ],
)
def test_a_bad_prior_is_named_with_its_cure(run, capsys, flags, words):
    assert run(*flags) == (2, [])
    assert words in " ".join(capsys.readouterr().err.split())
