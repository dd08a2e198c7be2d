"""The cases under [structured] in configs/benchmark.toml. Each cell is saved as it finishes, and is not run again."""

import argparse
import compileall
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cdajax import InputError
from experiments.benchmarks.process import ROOT, run_alone, save_row, saved_row
from experiments.benchmarks.settings import Config, require_known
from experiments.benchmarks.terms import cell, table
from experiments.cases import is_at_hand
from experiments.config import CONFIGS, read_config
from experiments.machine import describe_machine

_SHORTENED = {"limit", "warmup", "draws"}
# A cell stops itself at its limit, and then takes its measures. One that has not ended this much later is killed.
_GRACE_SECONDS = 90


def jobs(config: Config, full: bool = False, limit: int | None = None) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Yield each cell's case, label and job. A `full` one has the length that [runs] gives it."""
    for name, case in config.structured.items():
        for label, changes in case.runs.items():
            run = {"seed": config.seed} | config.runs[label].model_dump(exclude_none=True)
            own = changes.model_dump(exclude_none=True, exclude=_SHORTENED if full else None)
            run |= own | {"options": run.get("options", {}) | own.get("options", {})}
            stated = run.pop("limit")
            seconds = limit or stated
            job = {"model": case.model.model_dump(exclude_none=True), "run": run, "seconds": seconds}
            yield name, label, job | {"limit": seconds + _GRACE_SECONDS}


def _measure(job: dict[str, Any]) -> dict[str, Any]:
    files = [job["model"][key] for key in ("file", "graph", "words") if key in job["model"]]
    if absent := [file for file in files if not is_at_hand(file)]:
        return {"status": "skipped", "reason": f"the folder in CDAJAX_DATA has no {absent[0]}"}
    if missing := cell.missing_program(job["run"]["sampler"]):
        return {"status": "skipped", "reason": f"{missing} is not installed"}
    return run_alone(cell.__name__, job)


def run(options: argparse.Namespace) -> None:
    config = read_config(options.config, Config)
    require_known("case", options.cases or (), config.structured)
    require_known("cell", options.cells or (), dict.fromkeys(label for _, label, _ in jobs(config)))
    if options.limit is not None and options.limit < 1:
        raise InputError(f"--limit is {options.limit}, but it must be 1 second or more.")
    (options.out / "cells").mkdir(parents=True, exist_ok=True)
    for package in ("cdajax", "experiments"):
        compileall.compile_dir(ROOT / package, quiet=1)
    cells, page = [], options.out / "table.md"
    for name, label, job in jobs(config, options.full, options.limit):
        path = options.out / "cells" / f"{name}.{label}.json"
        is_chosen = name in (options.cases or [name]) and label in (options.cells or [label]) and not options.table
        if not is_chosen:  # it is in the table as it was last measured, under whatever limit
            row = json.loads(path.read_text())["row"] if path.exists() else None
        elif options.again or (row := saved_row(job, path)) is None:
            row = _measure(job)
            if row["status"] in ("ok", "unfinished"):
                save_row(job, row, path)
        if row is not None:
            cells.append(table.Cell(name, label, job["run"]["sampler"], row))
            if is_chosen:
                print(table.describe(cells[-1]), flush=True)
    page.write_text(text := table.as_markdown(cells), encoding="utf-8")
    print(f"\n{text}")
    # Only now is JAX loaded here: on Linux a new process's peak memory starts from its parent's.
    (options.out / "machine.json").write_text(json.dumps(describe_machine("numpyro", "nutpie"), indent=2))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks.terms", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the cells and table.md")
    parser.add_argument("--cases", nargs="+", metavar="CASE", help="run only these cases")
    parser.add_argument("--cells", nargs="+", metavar="CELL", help="run only these of their runs, such as: answer")
    parser.add_argument("--limit", type=int, metavar="SECONDS", help="for each cell, in place of its own")
    parser.add_argument("--full", action="store_true", help="take the warm-ups, draws and limits under [runs]")
    parser.add_argument("--again", action="store_true", help="measure saved cells anew, as after a change to cdajax")
    parser.add_argument("--table", action="store_true", help="run nothing, and write the table of the saved cells")
    parser.add_argument("--config", type=Path, default=CONFIGS / "benchmark.toml", metavar="FILE")
    try:
        run(parser.parse_args(arguments))
    except InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
