"""This checkout beside another, and beside point estimates: ``python -m experiments.benchmarks.release``."""

import argparse
import compileall
import math
from pathlib import Path
from typing import Any

import pandas as pd

from cdajax import InputError
from experiments.benchmarks.process import ROOT, run_alone
from experiments.benchmarks.programs import point_estimates
from experiments.benchmarks.programs.cdajax_sample import ANSWER_DRAWS
from experiments.benchmarks.ratios import CONVERGED_BELOW
from experiments.benchmarks.settings import Case, Config, require_known
from experiments.cases import is_at_hand
from experiments.config import CONFIGS, read_config
from experiments.machine import describe_machine
from experiments.measures import number

_PROGRAM = "experiments.benchmarks.programs.cdajax_sample"
_REHEARSAL = {"model": {"file": "flights.csv.gz", "formula": "delay_3h ~ hour"}, "keywords": {}, "efficiency": False}
_MEASURES = {"answer_seconds": "seconds to an answer", "efficiency": "effective draws a second", "peak_gb": "peak GB"}


def score(row: dict[str, Any]) -> dict[str, Any]:
    """Return a process's three measures, and a `note` of whatever qualifies them."""
    if row["status"] != "ok":
        return dict.fromkeys(_MEASURES, math.nan) | {"note": f"failed: {row['reason']}"}
    default, seconds, efficiency, notes = row["default"], row["seconds"], math.nan, []
    if default["ess"] < ANSWER_DRAWS or not row["has_goal"]:  # a release that cannot stop there is credited with it
        notes.append(f"time scaled from {default['ess']:.0f} effective draws in {seconds:.1f} s")
        seconds += default["seconds"] * (ANSWER_DRAWS / default["ess"] - 1)
    if not default["r_hat"] < CONVERGED_BELOW:
        notes.append(f"the default fit has R-hat {default['r_hat']:.3f}")
    if timed := row.get("timed"):
        if timed["r_hat"] < CONVERGED_BELOW:
            efficiency = timed["ess"] / timed["seconds"]
        else:
            notes.append(f"efficiency of {timed['ess'] / timed['seconds']:.3g} not counted: R-hat {timed['r_hat']:.3f}")
    return {"answer_seconds": seconds, "efficiency": efficiency, "peak_gb": row["peak_gb"], "note": "; ".join(notes)}


def score_rival(program: str, row: dict[str, Any], moments: dict[str, Any]) -> dict[str, Any]:
    """Do the same for a point estimate. The note says how far it is from the posterior, whose `moments` are given."""
    scores = dict.fromkeys(_MEASURES, math.nan)
    if row["status"] != "ok":
        return scores | {"note": f"{program} failed: {row['reason']}"}
    found = {name.replace("[T.", "["): value for name, value in row["estimates"].items()}
    gaps = pd.Series({name: abs(found[name] - mean) / sd for name, (mean, sd) in moments.items() if name in found})
    note = f"{program}'s estimates of {len(gaps)} of the {len(moments)} parameters"
    if len(gaps):
        note += f" are a median of {gaps.median():.2f} posterior sds from the means, and {gaps.max():.2f} at most"
        note += f" ({gaps.idxmax()}: {found[gaps.idxmax()]:.3g} against {moments[gaps.idxmax()][0]:.3g})"
    return scores | {"answer_seconds": row["seconds"], "note": note}


def summarise(name: str, runs: pd.DataFrame) -> str:
    """Return each side's medians, their ratios and the notes, from a case's rows of `score` with their `side`."""
    medians, lines = runs.groupby("side")[list(_MEASURES)].median(), [name]
    for column, title in _MEASURES.items():
        released, current = medians[column].reindex(["released", "current"])
        figures = f"released {number(released)}, current {number(current)}"
        lines.append(f"  {title}: {figures}, current/released {number(current / released)}")
    if "rival" in medians.index:
        rival, current = medians.loc[["rival", "current"], "answer_seconds"]
        lines.append(f"  seconds to the rival's estimate: {number(rival)}, current/rival {number(current / rival)}")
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


def _measure_case(name: str, case: Case, sides: dict[str, Path], repeats: int) -> pd.DataFrame:
    keep = next((run.keep for run in case.runs.values() if run.keep), None)
    job, runs = {"model": case.model.model_dump(exclude_none=True), "efficiency": True}, []

    def record(side: str, seed: int, scores: dict[str, Any]) -> None:
        runs.append({"side": side} | scores)
        figures = ", ".join(f"{number(scores[column])} {title}" for column, title in _MEASURES.items())
        print("; ".join(filter(None, [f"{name}, {side}, seed {seed}: {figures}", scores["note"]])), flush=True)

    if (rival := case.rival) and not point_estimates.is_installed(rival.program):
        print(f"{name}: {rival.program} is left out, because it is not installed")
        rival = None
    for seed in range(repeats):
        rows = {}
        for side in reversed(sides) if seed % 2 else sides:  # so that a drift in the machine's speed favours neither
            rows[side] = run_alone(_PROGRAM, job | {"keywords": {"seed": seed, "keep": keep}}, sides[side])
            record(side, seed, score(rows[side]))
        if rival:
            row = run_alone(point_estimates.__name__, job | rival.model_dump())
            record("rival", seed, score_rival(rival.program, row, rows["current"].get("moments", {})))
    return pd.DataFrame(runs)


def run(released: Path | None, names: list[str] | None, repeats: int) -> None:
    config = read_config(CONFIGS / "benchmark.toml", Config)
    cases, sides = config.cases | config.quick, ({"released": released} if released else {}) | {"current": ROOT}
    require_known("case", names or (), cases)
    if released and not (released / "cdajax" / "__init__.py").exists():
        raise InputError(f"{released} has no package `cdajax`. Give the top folder of a checkout.")
    if repeats < 1:
        raise InputError(f"--repeats is {repeats}, but it must be 1 or more.")
    compileall.compile_dir(ROOT / "experiments", quiet=1)
    for checkout in sides.values():
        _warm(checkout)
    summaries = []
    for name in names or config.release.cases:
        if (file := cases[name].model.file) is not None and not is_at_hand(file):
            print(f"{name}: skipped, because {file} is neither in the folder in CDAJAX_DATA nor installed")
            continue
        summaries.append(summarise(name, _measure_case(name, cases[name], sides, repeats)))
        print(summaries[-1], flush=True)
    # Only now is JAX loaded here: on Linux a new process's peak memory starts from its parent's.
    facts = [f"{key} {value}" for part in describe_machine().values() for key, value in part.items()]
    print(f"\nMedians of {repeats}, with {', '.join(facts)}:", *summaries, sep="\n")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks.release", description=__doc__)
    parser.add_argument("--released", type=Path, metavar="DIR", help="the other checkout, if any")
    parser.add_argument("--cases", nargs="+", metavar="CASE", help="any cases in configs/benchmark.toml")
    parser.add_argument("--repeats", type=int, default=3, metavar="N", help="runs of each side; 3 by default")
    options = parser.parse_args(arguments)
    try:
        run(options.released, options.cases, options.repeats)
    except InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
