"""What a large job costs: ``python -m experiments.benchmarks.large_jobs parquet|memmap|checkpoints FOLDER``.

The first two write 1e8 rows into FOLDER once, and fit them. Each needs a process of its own, to show its peak memory.
"""

import multiprocessing
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet
from scipy.special import expit

import cdajax
from experiments.cases import build_model, find_file
from experiments.machine import peak_gigabytes

_ROWS, _BLOCK = 100_000_000, 1_000_000


def _simulate(folder: Path) -> None:
    rng = np.random.default_rng(0)
    X = np.lib.format.open_memmap(folder / "X.npy", "w+", float, (_ROWS, 2))
    y = np.lib.format.open_memmap(folder / "y.npy", "w+", float, (_ROWS,))
    schema = pa.schema({"y": pa.int64(), "x": pa.float64()})
    with pyarrow.parquet.ParquetWriter(folder / "rows.parquet", schema) as writer:
        for block in (slice(start, start + _BLOCK) for start in range(0, _ROWS, _BLOCK)):
            X[block, 0], X[block, 1] = 1, rng.standard_normal(_BLOCK)
            y[block] = rng.random(_BLOCK) < expit(X[block, 1] - 13)
            writer.write_table(pa.table({"y": y[block].astype(int), "x": X[block, 1]}, schema))


def peak_memory(source: str, folder: Path) -> None:
    if not (folder / "rows.parquet").exists():
        writer = multiprocessing.get_context("spawn").Process(target=_simulate, args=(folder,))
        writer.start()
        writer.join()
    started = time.perf_counter()
    if source == "parquet":
        model = cdajax.from_formula("y ~ x", folder / "rows.parquet")
    else:
        model = cdajax.from_arrays(np.load(folder / "X.npy", "r"), np.load(folder / "y.npy", "r"))
    with tempfile.TemporaryDirectory(dir=folder) as checkpoint:
        print(cdajax.summarize(cdajax.sample(model, checkpoint=checkpoint, progress=False)))
    print(f"{source}: {time.perf_counter() - started:.0f} s, peak {peak_gigabytes():.2f} GB")


def checkpoint_cost(folder: Path) -> None:
    """Time whole calls of `sample`, after compiling, in the order without, with, with, without."""
    flights = cdajax.from_formula("delay_8h ~ hour + origin + np.log(distance)", find_file("flights.csv.gz"))
    sites = build_model({"simulate": "rates", "rows": 59_792})
    cases: dict[str, tuple[Any, dict[str, Any]]] = {
        "flights": (flights, {"chains": 64, "draws": 2000, "thin": 10}),
        "sites, every draw": (sites, {"draws": 600}),
    }
    for name, (model, keywords) in cases.items():
        cdajax.sample(model, progress=False, **dict[str, Any](keywords, draws=4))
        seconds: dict[bool, list[float]] = {False: [], True: []}
        for is_saved in (False, True, True, False):
            with tempfile.TemporaryDirectory(dir=folder) as checkpoint:
                started = time.perf_counter()
                cdajax.sample(model, checkpoint=checkpoint if is_saved else None, progress=False, **keywords)
                seconds[is_saved].append(round(time.perf_counter() - started, 2))
        cost = sum(seconds[True]) / sum(seconds[False]) - 1
        print(f"{name}: {seconds[False]} s without, {seconds[True]} s with: {cost:+.1%}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 3 or sys.argv[1] not in ("parquet", "memmap", "checkpoints"):
        raise SystemExit(__doc__)
    warnings.simplefilter("ignore", cdajax.FitWarning)
    scratch = Path(sys.argv[2])
    scratch.mkdir(parents=True, exist_ok=True)
    if sys.argv[1] == "checkpoints":
        checkpoint_cost(scratch)
    else:
        peak_memory(sys.argv[1], scratch)
