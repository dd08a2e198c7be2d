"""The default sampler beside its rivals and peers, on the cases in a config file."""

import json
import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from pydantic import model_validator

from cdajax.commands.comparison import Entry
from cdajax.commands.config import Section, read_config
from cdajax.commands.job import Count, Index
from cdajax.errors import check_names
from cdajax.reporting.storage import replacing
from experiments.benchmarks.programs import PEERS
from experiments.benchmarks.ratios import add_ratios, as_markdown
from experiments.cases import find_file
from experiments.studies.tools.records import describe_machine

_CACHES = ("JAX_COMPILATION_CACHE_DIR", "NUMBA_CACHE_DIR")


class ModelSpec(Section):
    """A `file` with keywords of `cdajax.from_formula`, or what to `simulate` and at what size."""

    file: str | None = None
    formula: str | None = None
    family: str | None = None
    link: str | None = None
    trials: str | None = None
    exposure: str | None = None
    simulate: Literal["logistic", "grouped", "rates", "traffic"] | None = None
    rows: int | None = None
    levels: int | None = None
    intercept: float | None = None
    slopes: list[float] | None = None


class Run(Entry):
    """One cell's keywords of `cdajax.sample` or of a program's `fit`, and the seconds after which to give up."""

    chains: Count | None = None  # type: ignore[assignment]
    seed: Index | None = None  # type: ignore[assignment]
    limit: Count | None = None


class Case(Section):
    model: ModelSpec
    runs: dict[str, Run]


class Config(Section):
    seed: Index
    runs: dict[str, Run]
    cases: dict[str, Case] = {}
    quick: dict[str, Case] = {}

    @model_validator(mode="after")
    def _refuse_unknown_runs(self) -> "Config":
        for name, case in (*self.cases.items(), *self.quick.items()):
            check_names(f"Case {name!r} takes a run that [runs] does not have:", case.runs, self.runs)
        return self


def _measure(job: dict[str, Any]) -> dict[str, Any]:
    """Run `job` in a new process, with every compiler's cache empty."""
    environment = {name: value for name, value in os.environ.items() if name not in _CACHES}
    with tempfile.TemporaryDirectory() as cache:
        environment |= {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        environment["JAX_TRACEBACK_FILTERING"] = "off"  # so that the error is the last line
        command, root = (
            [sys.executable, "-m", "experiments.benchmarks.cell", json.dumps(job), str(time.time())],
            Path(__file__),
        )
        try:
            process = subprocess.run(
                command, capture_output=True, text=True, env=environment, cwd=root.parents[2], timeout=job["limit"]
            )
        except subprocess.TimeoutExpired:
            return {"status": "unfinished", "reason": f"stopped after {job['limit']} s", "setup_seconds": job["limit"]}
    if process.returncode != 0:
        reason = (process.stderr.strip().splitlines() or [f"exit status {process.returncode}"])[-1]
        return {"status": "failed", "reason": reason}
    return json.loads(process.stdout.splitlines()[-1])


def _run_cell(job: dict[str, Any], path: Path) -> dict[str, Any]:
    """Measure `job`, unless `path` already holds its row. A failure is a row too, and is not kept."""
    if path.exists() and (saved := json.loads(path.read_text()))["job"] == job and "row" in saved:
        return saved["row"]
    if missing := [name for name in PEERS.get(job["run"]["sampler"], ()) if find_spec(name) is None]:
        return {"status": "failed", "reason": f'{missing[0]} is not installed: pip install ".[benchmark]"'}
    row = _measure(job)
    if row["status"] != "failed":
        with replacing(path) as partial:
            partial.write_text(json.dumps({"job": job, "row": row}))
    return row


def run(config_path: Path, out: Path, quick: bool, only: list[str] | None) -> None:
    config = read_config(config_path, Config)
    cases = config.quick if quick else config.cases
    check_names("There is no case", only or (), cases)
    (out / "cells").mkdir(parents=True, exist_ok=True)
    rows = []
    for name in only or cases:
        model = cases[name].model
        if model.file is not None and find_file(model.file) is None:
            print(f"{name}: skipped, because the folder in CDAJAX_DATA has no {model.file}")
            continue
        for label, changes in cases[name].runs.items():
            settings = {"sampler": "auto", "seed": config.seed} | config.runs[label].model_dump(exclude_none=True)
            settings |= changes.model_dump(exclude_none=True)
            job = {"model": model.model_dump(exclude_none=True), "limit": settings.pop("limit", None), "run": settings}
            row = _run_cell(job, out / "cells" / f"{name}.{label}.json")
            rows.append(
                {"case": name, "run": label} | row | {"sampler": settings["sampler"], "ran": row.get("sampler")}
            )
            speed = min(row.get("ess_bulk", 0), row.get("ess_tail", 0)) / row.get("sampling_seconds", 1)
            outcome = row["reason"] or f"{row['setup_seconds']:.1f} s, then {speed:.3g} effective draws a second"
            print(f"{name}, {label}: {outcome}", flush=True)
    if all(row["status"] == "failed" for row in rows):
        raise SystemExit("Nothing was measured.")
    table = add_ratios(pd.DataFrame(rows))
    table.to_csv(out / "results.csv", index=False, float_format="%.5g")
    (out / "machine.json").write_text(json.dumps(describe_machine("numpyro", "bambi", "nutpie"), indent=2))
    (out / "table.md").write_text(page := as_markdown(table), encoding="utf-8")
    print(page)
