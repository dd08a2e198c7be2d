"""Effective draws per second of the default sampler and its rivals, on the cases in a config file."""

import json
import os
import platform
import subprocess
import sys
import time
import tomllib
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.cases import find_file

CONVERGED_BELOW = 1.02
END_TO_END_DRAWS = 4000


def _run_cell(job: dict[str, Any], path: Path) -> dict[str, Any]:
    """Measure `job` in a new process, unless `path` already holds its result. A failure is a result too."""
    if path.exists() and (saved := json.loads(path.read_text()))["job"] == job and "error" not in saved:
        return saved
    command = [sys.executable, "-m", "experiments.cell", json.dumps(job), str(time.time())]
    environment = os.environ | {"JAX_TRACEBACK_FILTERING": "off"}  # so that the error is the last line
    process = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=Path(__file__).parents[1])
    if process.returncode == 0:
        result = json.loads(process.stdout.splitlines()[-1])
    else:
        result = {"error": (process.stderr.strip().splitlines() or [f"exit status {process.returncode}"])[-1]}
    path.write_text(json.dumps({"job": job, **result}))
    return result


def compare(cells: pd.DataFrame) -> pd.DataFrame:
    """Add each cell's efficiency, and its ratios to the best NUTS of its case. Only converged cells have either.

    Where no NUTS run converged in the draws it was given, they all count, so that the case still has a rival.
    """
    table = cells.reindex(columns=cells.columns.union(["level_ess"], sort=False))
    is_nuts, has_converged = table["sampler"] == "nuts", table["r_hat"] < CONVERGED_BELOW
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
    config = tomllib.loads(config_path.read_text(encoding="utf-8"))
    cases = config["quick" if quick else "cases"]
    if unknown := set(only or ()) - set(cases):
        raise SystemExit(f"There is no case {', '.join(sorted(unknown))}. The cases are {', '.join(cases)}.")
    (out / "cells").mkdir(parents=True, exist_ok=True)
    rows = []
    for name in only or cases:
        case = cases[name]
        if "file" in case["model"] and find_file(case["model"]["file"]) is None:
            print(f"{name}: skipped, because the folder in CDAJAX_DATA has no {case['model']['file']}")
            continue
        for label, changes in case["runs"].items():
            settings = {"seed": config["seed"]} | config["runs"][label] | changes
            result = _run_cell({"model": case["model"], "run": settings}, out / "cells" / f"{name}.{label}.json")
            result.pop("job", None)
            rows.append({"case": name, "run": label, **{key: settings[key] for key in ("sampler", "chains", "draws")}})
            rows[-1] |= result
            print(
                name,
                label,
                result.get("error") or f"{result['ess'] / result['sampling_seconds']:.3g} ESS/s",
                flush=True,
            )
    if not any("ess" in row for row in rows):
        raise SystemExit("Nothing was measured.")
    table = compare(pd.DataFrame(rows))
    table.to_csv(out / "results.csv", index=False, float_format="%.5g")
    (out / "environment.json").write_text(json.dumps(_environment(), indent=2))
    shown = ["case", "run", "r_hat", "ess_per_second", "steady_ratio", "level_ratio", "end_to_end_ratio", "peak_gb"]
    print(table[shown].to_string(index=False, float_format="{:.4g}".format, na_rep="-"))
