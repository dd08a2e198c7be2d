"""The default sampler beside its rivals and peers, on the cases in a config file."""

import json
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.benchmarks.process import run_alone, save_row, saved_row
from experiments.benchmarks.programs import PEERS
from experiments.benchmarks.ratios import add_ratios, as_markdown
from experiments.benchmarks.settings import Config, require_known
from experiments.cases import find_file
from experiments.config import read_config
from experiments.machine import describe_machine


def _run_cell(job: dict[str, Any], path: Path) -> dict[str, Any]:
    """Measure `job`, unless `path` already holds its row. A failure is a row too, and is not kept."""
    if saved := saved_row(job, path):
        return saved
    if missing := [name for name in PEERS.get(job["run"]["sampler"], ()) if find_spec(name) is None]:
        return {"status": "failed", "reason": f'{missing[0]} is not installed: pip install ".[benchmark]"'}
    row = run_alone("experiments.benchmarks.cell", job)
    if row["status"] != "failed":
        save_row(job, row, path)
    return row


def run(config_path: Path, out: Path, quick: bool, only: list[str] | None) -> None:
    config = read_config(config_path, Config)
    cases = config.quick if quick else config.cases
    require_known("case", only or (), cases)
    (out / "cells").mkdir(parents=True, exist_ok=True)
    rows = []
    for name in only or cases:
        spec = cases[name].model
        if spec.file is not None and find_file(spec.file) is None:
            print(f"{name}: skipped, because the folder in CDAJAX_DATA has no {spec.file}")
            continue
        for label, changes in cases[name].runs.items():
            settings = {"sampler": "auto", "seed": config.seed} | config.runs[label].model_dump(exclude_none=True)
            settings |= changes.model_dump(exclude_none=True)
            job = {"model": spec.model_dump(exclude_none=True), "limit": settings.pop("limit", None), "run": settings}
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
