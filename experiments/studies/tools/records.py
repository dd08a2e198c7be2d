"""A study's folder: its tables, its figure, its findings, and the seed, versions and hardware behind them."""

import json
import time
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from cdajax import InputError
from experiments.machine import describe_machine
from experiments.studies.tools.lab import Lab


def measure(study: ModuleType, seed: int, settings: Any, quick: bool, folder: Path) -> None:
    """Run a study, and write its tables and ``about.json``."""
    lab, started = Lab(seed, folder / "cells"), time.perf_counter()
    tables = study.measure(settings, lab) | {"runs": lab.table()}
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.6g")
    about = {"quick": quick, "seed": seed, "settings": settings.model_dump(), "tables": list(tables)}
    about |= describe_machine() | {"seconds": round(time.perf_counter() - started)}
    (folder / "about.json").write_text(json.dumps(about, indent=2), encoding="utf-8")


def read_about(folder: Path) -> dict[str, Any]:
    if not (folder / "about.json").exists():
        raise InputError(f"{folder} holds no finished study. Run it without --redraw first.")
    return json.loads((folder / "about.json").read_text(encoding="utf-8"))


def present(study: ModuleType, folder: Path) -> None:
    """Write a study's ``findings.csv`` and ``figure.png``, from its stored tables alone."""
    (folder / "figure.png").unlink(missing_ok=True)  # so that a failure here leaves no older run on the page
    tables = {name: pd.read_csv(folder / f"{name}.csv") for name in read_about(folder)["tables"]}
    pd.DataFrame(study.findings(tables)).to_csv(folder / "findings.csv", index=False)
    study.draw(tables).savefig(folder / "figure.png", dpi=100)
