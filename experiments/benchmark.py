"""Effective draws per second of the default sampler and its rivals, on the cases in a config file."""

import json
import os
import platform
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import model_validator

from cdajax.commands.compare import Entry
from cdajax.commands.config import Section, read_config
from cdajax.commands.job import Count, Index
from cdajax.errors import check_names
from cdajax.reporting.storage import replacing
from experiments.cases import ModelSpec, find_file

CONVERGED_BELOW = 1.02
END_TO_END_DRAWS = 4000

_MEASURED = [
    "ess_bulk",
    "ess_tail",
    "level_ess",
    "r_hat",
    "sampling_seconds",
    "seconds_per_draw",
    "setup_seconds",
    "peak_gb",
]


class Run(Entry):
    """One cell's keywords of `cdajax.sample`."""

    chains: Count | None = None  # type: ignore[assignment]
    seed: Index | None = None  # type: ignore[assignment]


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


def _run_cell(job: dict[str, Any], path: Path) -> dict[str, Any]:
    """Measure `job` in a new process, unless `path` already holds its row. A failure is a row too, and is not kept."""
    if path.exists() and (saved := json.loads(path.read_text()))["job"] == job and "row" in saved:
        return saved["row"]
    command = [sys.executable, "-m", "experiments.cell", json.dumps(job), str(time.time())]
    environment = os.environ | {"JAX_TRACEBACK_FILTERING": "off"}  # so that the error is the last line
    process = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=Path(__file__).parents[1])
    if process.returncode != 0:
        reason = (process.stderr.strip().splitlines() or [f"exit status {process.returncode}"])[-1]
        return {"status": "failed", "reason": reason}
    row = json.loads(process.stdout.splitlines()[-1])
    if row["status"] != "failed":
        with replacing(path) as partial:
            partial.write_text(json.dumps({"job": job, "row": row}))
    return row


def add_ratios(cells: pd.DataFrame) -> pd.DataFrame:
    """Add each cell's efficiency, and its ratios to the best NUTS of its case. Only converged cells have either.

    Where no NUTS run converged in the draws it was given, they all count, so that the case still has a rival.
    """
    table = cells.reindex(columns=cells.columns.union(_MEASURED, sort=False))
    table["ess"], is_ok = table[["ess_bulk", "ess_tail"]].min(axis=1), table["status"] == "ok"
    is_nuts, has_converged = is_ok & (table["sampler"] == "nuts"), is_ok & (table["r_hat"] < CONVERGED_BELOW)
    table["nuts_converged"] = (is_nuts & has_converged).groupby(table["case"]).transform("any")
    seconds = table["sampling_seconds"].where(has_converged | (is_nuts & ~table["nuts_converged"]))
    table["ess_per_second"], table["level_ess_per_second"] = table["ess"] / seconds, table["level_ess"] / seconds
    table["end_to_end_seconds"] = table["setup_seconds"] + END_TO_END_DRAWS / table["ess_per_second"]

    def of_nuts(column: str, best: str) -> pd.Series:
        return table[column].where(is_nuts).groupby(table["case"]).transform(best)

    table["steady_ratio"] = table["ess_per_second"] / of_nuts("ess_per_second", "max")
    table["level_ratio"] = table["level_ess_per_second"] / of_nuts("level_ess_per_second", "max")
    table["end_to_end_ratio"] = of_nuts("end_to_end_seconds", "min") / table["end_to_end_seconds"]
    return table


def _environment() -> dict[str, Any]:
    packages = {name: version(name) for name in ("jax", "blackjax", "arviz")}
    return {"python": platform.python_version(), "machine": platform.machine(), "cores": os.cpu_count(), **packages}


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
            job = {"model": model.model_dump(exclude_none=True), "run": settings}
            row = _run_cell(job, out / "cells" / f"{name}.{label}.json")
            rows.append(
                {"case": name, "run": label} | row | {"sampler": settings["sampler"], "ran": row.get("sampler")}
            )
            print(name, label, row["reason"] or f"{row['ess_bulk_per_second']:.3g} bulk ESS/s", flush=True)
    if all(row["status"] == "failed" for row in rows):
        raise SystemExit("Nothing was measured.")
    table = add_ratios(pd.DataFrame(rows))
    table.to_csv(out / "results.csv", index=False, float_format="%.5g")
    (out / "environment.json").write_text(json.dumps(_environment(), indent=2))
    shown = [
        "case",
        "run",
        "r_hat",
        "seconds_per_draw",
        "ess_per_second",
        "steady_ratio",
        "level_ratio",
        "end_to_end_ratio",
        "peak_gb",
    ]
    print(table[shown].to_string(index=False, float_format="{:.4g}".format, na_rep="-"))
