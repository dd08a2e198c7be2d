"""Write `stored` and `interface.json` with the code of commit 6012485. Files that exist are left as they are.

Run it as a script, with that commit first on PYTHONPATH, once under each generation of ArviZ. It alone reaches into
the release's internals: to stop runs at chosen steps, and to list the keys and options.
"""

import contextlib
import inspect
import json
import shutil
import signal
import sys
import tarfile
import tempfile
import warnings
from importlib import import_module
from pathlib import Path
from unittest import mock

if __name__ == "__main__":  # these tests, and not the release's own
    sys.path.insert(0, str(Path(__file__).parents[3]))
    import_module("tests.release")
    del sys.path[0]

import arviz
import numpy as np
import pandas as pd

import cdajax
from tests.release import tools
from tests.release.v0_1_0 import cases
from tests.release.v0_1_0.cases import DRAWS, HERE, STORED


def simulate():
    """Return 128 rows. Age has mean 40 and sd 8, and dose runs from 0 to 16 with median 8.

    Scaling and splines then divide only by powers of two, and so do the means over rows and trials.
    """
    rng = np.random.default_rng(0)
    age = 40 + 4 * np.repeat([-3, -2, -1, 0, 1, 2, 3], [16, 24, 16, 16, 16, 24, 16])
    dose = np.concatenate([np.tile(np.arange(17), 7), np.full(9, 8)])
    site, area = np.arange(128) % 8, rng.integers(3, size=128)
    frame = pd.DataFrame({"age": rng.permutation(age), "dose": rng.permutation(dose), "n": 256})
    frame["area"], frame["site"] = np.array(["east", "north", "south"])[area], np.array(list("abcdefgh"))[site]
    frame["shift"], frame["years"] = rng.integers(-2, 3, 128) / 4, rng.integers(2, 13, 128) / 4
    frame["w"], frame["hour"], frame["load"] = (rng.integers(1, end, 128) for end in (4, 24, 99))
    eta = 0.04 * (frame["age"] - 40) + 0.3 * np.sin(frame["dose"] / 4) + 0.3 * area + np.linspace(-0.7, 0.7, 8)[site]
    frame["y"] = rng.binomial(256, 1 / (1 + np.exp(5 - eta)))
    frame["count"] = rng.poisson(np.exp(0.5 + eta + frame["shift"]))
    return frame.assign(event=1 * (frame["y"] > 3))


def write_json(path, content):
    """Give each entry of the first two levels a line."""

    def lines(value, depth):
        if not isinstance(value, dict) or not value or depth == 2:
            return json.dumps(value)
        entries = (
            f"{' ' * (depth + 1)}{json.dumps(str(key))}: {lines(item, depth + 1)}" for key, item in value.items()
        )
        return "{\n" + ",\n".join(entries) + "\n" + " " * depth + "}"

    path.parent.mkdir(exist_ok=True)
    path.write_text(lines(content, 0) + "\n", "utf-8")


def note(name, content):
    write_json(STORED / "expected" / f"{name}.json", content)


@contextlib.contextmanager
def stopped(stage, entries):
    """Send SIGTERM after `entries` stages of tuning, in the discarded steps, or after `DRAWS` draws and one save."""
    driver, progress = import_module("cdajax.sampling.driver"), {"entries": 0, "draws": 0}
    on_entry = driver.Driver._on_journal_entry

    def count_entry(self):
        progress["entries"] += 1
        if stage == "tuning" and progress["entries"] == entries:
            self.stop.signal = signal.SIGTERM
        on_entry(self)

    def report(phase, done, total):
        progress["draws"] = done * (phase == "sampling")
        if (stage, phase, done) in (("warmup", "warm-up", 5), ("partial", "sampling", DRAWS)):
            signal.raise_signal(signal.SIGTERM)

    with (
        mock.patch.object(driver, "_STRETCH_SECONDS", 0),
        mock.patch.object(driver.Driver, "_on_journal_entry", count_entry),
        mock.patch("cdajax.sampling.checkpoint.Checkpoint.is_due", lambda self: progress["draws"] == DRAWS // 2),
        mock.patch("cdajax.sampling.sample.progress_reporter", lambda shown: contextlib.nullcontext(report)),
    ):
        try:
            yield
        except SystemExit as stop:
            assert stop.code == 75
        else:
            raise AssertionError(f"the run did not stop at {stage}")


def packed(make, names):
    """Return a step that makes a folder for each name. In one archive, they take under half of the space."""

    def step(path):
        for name in names:
            make(path.parent / name)
        pack(path, [path.parent / name for name in names])

    return step


def pack(path, folders):
    """Leave out locks, and the files' owners and times."""
    with tarfile.open(path, "w:xz") as archive:
        for folder in folders:
            for file in sorted(file for file in folder.rglob("*") if file.is_file() and file.name != "lock"):
                item = tarfile.TarInfo(file.relative_to(folder.parent).as_posix())
                item.size = file.stat().st_size
                with file.open("rb") as content:
                    archive.addfile(item, content)


def finished(name):
    with tempfile.TemporaryDirectory() as scratch:
        return cdajax.read_checkpoint(cases.unpack("checkpoints", f"{name}-finished", scratch))


def make_checkpoint(folder):
    (name, keywords), stage = cases.CHECKPOINTS[folder.name], folder.name.split("-")[1]
    is_cut_short = stage in ("partial", "tuning", "warmup")
    with stopped(stage, entries=2 if name == "mixed" else 1) if is_cut_short else contextlib.nullcontext():
        draws = 1000 if is_cut_short else DRAWS
        cdajax.sample(cases.model(name), draws=draws, checkpoint=folder, progress=False, **keywords)
    if stage not in ("tuning", "warmup"):
        note(f"checkpoint-{folder.name}", tools.contents(cdajax.read_checkpoint(folder)))


def describe_fit(name, model, result):
    found = {"contents": tools.contents(result), "predictions": cases.predictions(name, model, result)}
    return found | ({"summary": cases.columns(cdajax.summarize(result))} if "posterior" in found["contents"] else {})


def make_fit(folder):
    model = cases.model(folder.name)
    if folder.name in ("transforms", "r_functions"):
        result = cdajax.sample_prior(model, draws=5)
    elif folder.name == "exposed":
        result = cdajax.log_likelihood(model, cdajax.sample(model, draws=8, progress=False))
    else:
        result = finished(folder.name)
    cdajax.save(model, result, folder)
    note(f"fit-{folder.name}", describe_fit(folder.name, model, result))


def make_result(path):
    finished(path.name.split("-")[0]).to_netcdf(str(path), engine="h5netcdf")


def make_command(folder):
    tools.command("fit", STORED / "rows.csv", *cases.COMMANDS[folder.name], "--draws", DRAWS, "--out", folder)
    tools.command("predict", folder, STORED / "new.csv", "--out", folder / "predicted.csv", "--id=site", "--draws=3")
    (folder / "report.html").unlink()  # it is large, and nothing reads it
    note(f"command-{folder.name}", describe_fit(folder.name, *cdajax.load(folder)))


def make_cells(folder):
    keywords = {"seeds": [0, 1], "draws": DRAWS, "reference": "auto", "save_draws": True, "progress": False}
    table = cdajax.compare(cases.model(folder.name), ["auto"], folder=folder, **keywords)
    fits = [describe_fit(folder.name, *cdajax.load(path)) for path in table.pop("draws_file")]
    note(f"cells-{folder.name}", {"table": cases.columns(table.drop(columns="reused")), **dict(enumerate(fits))})


def make_posterior(path):
    model = cases.model(path.stem.removeprefix("posterior-"))
    posterior = cdajax.sample(model, sampler="nuts", draws=5000, seed=99, progress=False).posterior
    print(path.stem, posterior.attrs["problems"])
    write_json(path, {name: tools.landmarks(draws.values) for name, draws in posterior.data_vars.items()})


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [[item.name, item.kind.name, *([] if item.default is item.empty else [item.default])] for item in listed]


def make_interface(path):
    job, comparison = import_module("cdajax.commands.job"), import_module("cdajax.commands.comparison")
    planners, of_paper = import_module("cdajax.sampling.planners"), import_module("cdajax.adaptation.paper.planners")
    cda_options = list(import_module("cdajax.adaptation.cda").Options._fields)

    def options(table):
        return {name: inspect.getfullargspec(planner).kwonlyargs for name, planner in table.items()}

    modules = cdajax, cdajax.paper, cdajax.random
    names = {f"{module.__name__}.{name}": getattr(module, name) for module in modules for name in module.__all__}
    functions = {name: item for name, item in names.items() if callable(item) and not name.endswith(("Error", "ing"))}
    warm_ups = ("cdajax.calibration_adaptation", "cdajax.paper.adaptation")
    priors = {"prior": job.PriorOptions, "group_prior": job.GroupPriorOptions}
    prior_keys = [f"{name}.{key}" for name, schema in priors.items() for key in schema.model_fields]
    entry_keys = [f"samplers.{key}" for key in comparison.Entry.model_fields]
    interface = {
        "names": list(names),
        "signatures": {name: parameters(item) for name, item in functions.items()},
        "runs": {name: parameters(names[name](cases.model("regression")).run) for name in warm_ups},
        "keywords": {"cdajax.calibration_adaptation": cda_options, "cdajax.cda": ["num_sweeps"]},
        "attributes": {
            "model": ["logdensity_fn", "initial_position", "names"],
            "state": ["position"],
            "info": ["acceptance_rate", "is_accepted"],
            "mixed info": ["acceptance_rate", "is_accepted", "level_acceptance_rate"],
            "paper's warm-up info": ["r", "b", "rows"],
        },
        "samplers": {
            "regression": options(planners._planners(cases.model("regression")) | of_paper.FOR_REGRESSIONS)
            | {"cda": cda_options},
            "mixed": options({"auto": planners.plan_mixed, "cda": planners.plan_mixed} | of_paper.FOR_MIXED)
            | options({"nuts": planners.plan_mixed_nuts}),
        },
        "choices": {
            "family": ["bernoulli", "binomial", "poisson", "negative_binomial"],
            "link": ["logit", "probit", "cloglog", "log"],
            "kind": ["response", "link", "expected", "outcome"],
            "dtype": ["float64", "float32"],
            "latent": ["inverse_gaussian", "polya_gamma"],
            "information": ["expected", "observed"],
            "accept": ["site", "joint"],
            "distribution": list(job._PRIORS),
        },
        "flags": {name: tools.flags_of(name) for name in ("demo", "fit", "run", "predict", "compare", "doctor")},
        "keys": {
            "run": [*job.Job.model_fields, *prior_keys],
            "compare": [*comparison.Comparison.model_fields, *prior_keys, *entry_keys],
        },
    }
    write_json(path, interface)


def main():
    warnings.simplefilter("ignore", cdajax.FitWarning)
    both, generation = ("regression", "mixed"), arviz.__version__[0]
    new = simulate().query("area != 'east' and age > 36 and 2 < dose < 14").head(5).assign(n=[10, 20, 30, 40, 50])
    steps = [
        (STORED / "rows.csv", lambda path: simulate().to_csv(path, index=False)),
        (STORED / "new.csv", lambda path: new.drop(columns=["y", "count"]).to_csv(path, index=False)),
        (HERE / "interface.json", make_interface),
        (STORED / "checkpoints.tar.xz", packed(make_checkpoint, cases.CHECKPOINTS)),
        *((STORED / "fits" / name, make_fit) for name in cases.MODELS),
        *((STORED / "netcdf" / f"{name}-arviz{generation}.nc", make_result) for name in both),
        (STORED / "commands.tar.xz", packed(make_command, both)),
        (STORED / "cells.tar.xz", packed(make_cells, both)),
        *((STORED / "expected" / f"posterior-{name}.json", make_posterior) for name, _ in cases.CHECKPOINTS.values()),
    ]
    for path, make in steps:
        if not path.exists():
            print(path.relative_to(HERE), flush=True)
            with tempfile.TemporaryDirectory() as scratch:  # so that a step that fails leaves nothing
                make(made := Path(scratch, path.name))
                path.parent.mkdir(parents=True, exist_ok=True)
                shutil.move(made, path)


if __name__ == "__main__":
    main()
