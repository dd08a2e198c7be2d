"""Point estimates from R until a deadline. The time is R's alone, from its start, on a CSV of the used columns."""

import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.benchmarks.terms.cell import Clock
from experiments.cases import TABLE_KEYS, read_case
from experiments.machine import count_cores


def has_package(name: str) -> bool:
    probe = ["Rscript", "-e", f"quit(status = !nzchar(system.file(package = '{name}')))"]
    return bool(shutil.which("Rscript")) and subprocess.run(probe, capture_output=True).returncode == 0


def _table(spec: dict[str, Any], formula: str) -> pd.DataFrame:
    frame = read_case(*(spec.get(key) for key in TABLE_KEYS))[1]  # type: ignore[arg-type]
    return frame[frame.columns.intersection(re.findall(r"\w+", formula))]


def _run(script: str, frame: pd.DataFrame, formula: str, clock: Clock) -> dict[str, Any]:
    limit = clock.deadline - clock.launched
    with tempfile.NamedTemporaryFile(suffix=".csv") as table:
        frame.to_csv(table.name, index=False)
        command = [
            "Rscript",
            str(Path(__file__).with_name(script)),
            table.name,
            formula,
            "binomial",
            str(count_cores()),
        ]
        started = time.time()
        try:
            process = subprocess.run(command, capture_output=True, text=True, timeout=limit)
        except subprocess.TimeoutExpired:
            return {"status": "unfinished", "setup_seconds": limit}
    seconds, messages = time.time() - started, " ".join(process.stderr.split())
    if process.returncode != 0:
        return {"status": "failed", "reason": messages}
    estimates = {name: float(value) for name, value in (line.split("\t") for line in process.stdout.splitlines())}
    return {"seconds": seconds, "estimates": estimates, "warnings": messages}


def glmmtmb(spec: dict[str, Any], clock: Clock, *, seed: int, options: dict[str, Any]) -> dict[str, Any]:
    """With the option `merge`, it is handed equal rows as binomial counts, and is not charged for making those."""
    formula, frame = spec["formula"], _table(spec, spec["formula"])
    if options.get("merge"):
        outcome, terms = map(str.strip, formula.split("~"))
        frame = frame.groupby(list(frame.columns.drop(outcome)))[outcome].agg(["sum", "size"]).reset_index()
        formula = f"cbind(sum, size - sum) ~ {terms}"
    return _run("glmmtmb.R", frame, formula, clock)


def as_mgcv(formula: str, time_as: str) -> str:
    """Give each smooth ten cubic splines, as cdajax does, and make the time a "smooth" or a "group"."""
    formula = re.sub(r"\bs\((\w+)\)", r's(\1, bs="cr")', formula)
    formula = re.sub(r"\b(?:ar1|rw1)\((\w+)\)", {"smooth": r's(\1, bs="cr")', "group": r"(1|\1)"}[time_as], formula)
    return re.sub(r"\(1\|(\w+)\)", r's(\1, bs="re")', formula)


def bam(spec: dict[str, Any], clock: Clock, *, seed: int, options: dict[str, Any]) -> dict[str, Any]:
    return _run("bam.R", _table(spec, spec["formula"]), as_mgcv(spec["formula"], options["time_as"]), clock)
