"""A study's folder: its tables, its figures, its findings, and the seed, versions and hardware behind them."""

import json
import os
import platform
import time
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import pandas as pd

from cdajax import InputError
from experiments.studies.tools.lab import Lab

_PACKAGES = ("cdajax", "jax", "jaxlib", "blackjax", "arviz", "numpy", "scipy", "pandas", "matplotlib")


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe_machine(*more_packages: str) -> dict[str, Any]:
    """Return the `versions` and the `hardware`."""
    versions = {"python": platform.python_version()} | {name: _version(name) for name in (*_PACKAGES, *more_packages)}
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    hardware = {"processor": names[0] if names else platform.processor(), "cores": count_cores()}
    hardware |= {"system": f"{platform.system()} {platform.machine()}", "device": jax.devices()[0].device_kind}
    return {"versions": versions, "hardware": hardware}


def measure(study: ModuleType, seed: int, settings: Any, quick: bool, folder: Path) -> None:
    """Run a study, and write its tables and ``about.json``."""
    lab, started = Lab(seed, folder / "cells"), time.perf_counter()
    tables = study.measure(settings, lab) | {"runs": lab.table()}
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.6g")
    about = {"format": 1, "quick": quick, "seed": seed, "settings": settings.model_dump(), "tables": list(tables)}
    about |= describe_machine() | {"seconds": round(time.perf_counter() - started)}
    (folder / "about.json").write_text(json.dumps(about, indent=2), encoding="utf-8")


def read_about(folder: Path) -> dict[str, Any]:
    if not (folder / "about.json").exists():
        raise InputError(f"{folder} holds no finished study. Run it without --redraw first.")
    return json.loads((folder / "about.json").read_text(encoding="utf-8"))


def present(study: ModuleType, folder: Path) -> None:
    """Write a study's figures and ``findings.csv``, from its stored tables alone."""
    (folder / "findings.csv").unlink(missing_ok=True)  # so that a failure here leaves no older run on the page
    tables = {name: pd.read_csv(folder / f"{name}.csv") for name in read_about(folder)["tables"]}
    for name, figure in study.draw(tables).items():
        figure.savefig(folder / f"{name}.png", dpi=100)
    pd.DataFrame(study.findings(tables)).to_csv(folder / "findings.csv", index=False)
