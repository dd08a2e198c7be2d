"""What reading a file costs, beside another checkout: ``python -m experiments.benchmarks.reading``."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.process import ROOT, run_alone

_PROGRAM = "experiments.benchmarks.programs.read_table"
_COLUMNS = {"all columns": None, "numbers": ["y", "age", "x"], "with labels": ["y", "paid", "region", "policy"]}


def clean_table(rows: int) -> pd.DataFrame:
    """Return an outcome, counts, measurements in full and rounded, labels, ids and dates."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": (rng.random(rows) < 0.01).astype(int),
            "age": rng.integers(18, 90, rows),
            "x": rng.normal(size=rows),
            "paid": rng.lognormal(5, 1, rows).round(2),
            "region": rng.choice(["north", "south", "east", "west"], rows),
            "policy": np.char.add("P", rng.integers(0, rows // 10, rows).astype(str)),
            "day": pd.Series(np.datetime64("2020-01-01") + rng.integers(0, 1500, rows)).dt.date,
        }
    )


def measure(path: Path, columns: list[str] | None, sides: dict[str, Path], repeats: int) -> str:
    """Return each side's least processor time and its peak memory. The sides take turns."""
    runs = [
        {"side": side} | run_alone(_PROGRAM, {"path": str(path), "columns": columns}, checkout)
        for _ in range(repeats)
        for side, checkout in sides.items()
    ]
    if failed := [run for run in runs if run["status"] != "ok"]:
        return f"{failed[0]['side']} failed: {failed[0]['reason']}"
    best = pd.DataFrame(runs).groupby("side")[["seconds", "peak_mb"]].min()
    figures = [f"{side} {row.seconds:.3f} s, {row.peak_mb:.0f} MB" for side, row in best.iterrows()]
    if "released" in sides:
        figures.append(f"current/released {best.seconds['current'] / best.seconds['released']:.2f}")
    return "; ".join(figures)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks.reading", description=__doc__)
    parser.add_argument("--released", type=Path, metavar="DIR", help="the other checkout, if any")
    parser.add_argument("--rows", type=int, nargs="+", default=[250_000, 1_000_000, 4_000_000], metavar="N")
    parser.add_argument("--repeats", type=int, default=2, metavar="N", help="processes for each side; 2 by default")
    options = parser.parse_args(arguments)
    sides = ({"released": options.released} if options.released else {}) | {"current": ROOT}
    with tempfile.TemporaryDirectory() as folder:
        for rows in options.rows:
            table = clean_table(rows)
            table.to_csv(Path(folder, "table.csv"), index=False)
            table.to_parquet(Path(folder, "table.parquet"))
            for name in ("table.csv", "table.parquet"):
                for title, columns in _COLUMNS.items():
                    figures = measure(Path(folder, name), columns, sides, options.repeats)
                    print(f"{name}, {rows:,} rows, {title}: {figures}", flush=True)


if __name__ == "__main__":
    main()
