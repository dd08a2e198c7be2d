"""This checkout of cdajax beside another: ``python -m experiments.benchmarks.release --released DIR``."""

import argparse
import compileall
import math
from pathlib import Path
from typing import Any

import pandas as pd

from cdajax import InputError
from experiments.benchmarks.process import ROOT, run_alone
from experiments.benchmarks.ratios import CONVERGED_BELOW
from experiments.benchmarks.settings import Case, Config, require_known
from experiments.cases import find_file
from experiments.config import CONFIGS, read_config
from experiments.machine import describe_machine
from experiments.measures import number

ANSWER_DRAWS = 1000

_PROGRAM = "experiments.benchmarks.programs.cdajax_sample"
_REHEARSAL = {"model": {"file": "flights.csv.gz", "formula": "delay_3h ~ hour"}, "keywords": {}, "efficiency": False}
_MEASURES = {"answer_seconds": "seconds to an answer", "efficiency": "effective draws a second", "peak_gb": "peak GB"}


def score(row: dict[str, Any]) -> dict[str, Any]:
    """Return a process's three measures, and a `note` of whatever qualifies them."""
    if row["status"] != "ok":
        return dict.fromkeys(_MEASURES, math.nan) | {"note": f"failed: {row['reason']}"}
    default, seconds, efficiency, notes = row["default"], row["seconds"], math.nan, []
    if default["ess"] < ANSWER_DRAWS:
        notes.append(f"time extrapolated from {default['ess']:.0f} effective draws in {seconds:.1f} s")
        seconds += default["seconds"] * (ANSWER_DRAWS / default["ess"] - 1)
    if not default["r_hat"] < CONVERGED_BELOW:
        notes.append(f"the default fit has R-hat {default['r_hat']:.3f}")
    if timed := row.get("timed"):
        if timed["r_hat"] < CONVERGED_BELOW:
            efficiency = timed["ess"] / timed["seconds"]
        else:
            notes.append(f"efficiency of {timed['ess'] / timed['seconds']:.3g} not counted: R-hat {timed['r_hat']:.3f}")
    return {"answer_seconds": seconds, "efficiency": efficiency, "peak_gb": row["peak_gb"], "note": "; ".join(notes)}


def summarise(name: str, runs: pd.DataFrame) -> str:
    """Return each side's medians, their ratios and the notes, from a case's rows of `score` with their `side`."""
    medians, lines = runs.groupby("side")[list(_MEASURES)].median(), [name]
    for column, title in _MEASURES.items():
        released, current = medians.loc[["released", "current"], column]
        figures = f"released {number(released)}, current {number(current)}"
        lines.append(f"  {title}: {figures}, current/released {number(current / released)}")
    notes = dict.fromkeys(f"  {run.side}: {run.note}" for run in runs.itertuples() if run.note)
    return "\n".join([*lines, *notes])


def _warm(checkout: Path) -> None:
    """Byte-compile the checkout, and through one discarded fit the libraries that it loads."""
    compileall.compile_dir(checkout / "cdajax", quiet=1)
    row = run_alone(_PROGRAM, _REHEARSAL, checkout)
    if row["status"] != "ok":
        raise InputError(f"The cdajax in {checkout} cannot fit a small model in this environment: {row['reason']}")
    if Path(row["checkout"]) != (checkout / "cdajax").resolve().parent:
        raise InputError(f"Python loads the cdajax in {row['checkout']}, not that in {checkout}. Uninstall the first.")


def _measure_case(name: str, case: Case, efficiency: bool, sides: dict[str, Path], repeats: int) -> pd.DataFrame:
    keep = next((run.keep for run in case.runs.values() if run.keep), None)
    job, runs = {"model": case.model.model_dump(exclude_none=True), "efficiency": efficiency}, []
    for seed in range(repeats):
        for side in reversed(sides) if seed % 2 else sides:  # so that a drift in the machine's speed favours neither
            scores = score(run_alone(_PROGRAM, job | {"keywords": {"seed": seed, "keep": keep}}, sides[side]))
            runs.append({"side": side} | scores)
            figures = ", ".join(f"{number(scores[column])} {title}" for column, title in _MEASURES.items())
            print("; ".join(filter(None, [f"{name}, {side}, seed {seed}: {figures}", scores["note"]])), flush=True)
    return pd.DataFrame(runs)


def run(released: Path, names: list[str] | None, repeats: int) -> None:
    config = read_config(CONFIGS / "benchmark.toml", Config)
    cases, sides = config.cases | config.quick, {"released": released, "current": ROOT}
    require_known("case", names or (), cases)
    if not (released / "cdajax" / "__init__.py").exists():
        raise InputError(f"{released} has no package `cdajax`. Give the top folder of a checkout.")
    if repeats < 1:
        raise InputError(f"--repeats is {repeats}, but it must be 1 or more.")
    compileall.compile_dir(ROOT / "experiments", quiet=1)
    for checkout in sides.values():
        _warm(checkout)
    summaries = []
    for name in names or config.release.cases:
        if (file := cases[name].model.file) is not None and find_file(file) is None:
            print(f"{name}: skipped, because the folder in CDAJAX_DATA has no {file}")
            continue
        efficiency = name not in config.release.without_efficiency
        summaries.append(summarise(name, _measure_case(name, cases[name], efficiency, sides, repeats)))
        print(summaries[-1], flush=True)
    # Only now is JAX loaded here: on Linux a new process's peak memory starts from its parent's.
    facts = [f"{key} {value}" for part in describe_machine().values() for key, value in part.items()]
    print(f"\nMedians of {repeats}, with {', '.join(facts)}:", *summaries, sep="\n")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks.release", description=__doc__)
    parser.add_argument("--released", type=Path, required=True, metavar="DIR", help="the other checkout")
    parser.add_argument("--cases", nargs="+", metavar="CASE", help="any cases in configs/benchmark.toml")
    parser.add_argument("--repeats", type=int, default=3, metavar="N", help="runs of each side; 3 by default")
    options = parser.parse_args(arguments)
    try:
        run(options.released, options.cases, options.repeats)
    except InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
