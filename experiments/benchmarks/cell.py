"""One sampler on one model, measured in the new process that `process.run_alone` starts."""

import json
import sys
import time
import warnings
from importlib import import_module
from typing import Any

import cdajax
from experiments.benchmarks.programs import PROGRAMS
from experiments.cases import build_case
from experiments.machine import peak_gigabytes


def _measure_sampler(spec: dict[str, Any], run: dict[str, Any], launched: float) -> dict[str, Any]:
    """Return the row of `cdajax.compare`, with the whole process's time to set up."""
    import jax

    from experiments.benchmarks.independence import independence

    model, y = build_case(spec)
    size = {"rows": len(y), "events": float(y.sum())}
    del y
    with jax.enable_x64(True):
        model.initial_position()  # `compare` charges no sampler for finding the mode, but end to end it counts
    compare, reading = cdajax.compare, time.time() - launched
    entry = {"superchains": run.get("chains")} | run  # a start for each chain, as in a plain call of `sample`
    entry |= {"sampler": independence} if run["sampler"] == "independence" else {}
    row = compare(model, [entry], progress=False).iloc[0].drop(["label", "reused"]).dropna().to_dict()
    row |= size | {"peak_gb": peak_gigabytes()}
    if "warmup_seconds" in row:
        row["setup_seconds"] = reading + row["compile_seconds"] + row["warmup_seconds"]
    return row


def _measure_program(spec: dict[str, Any], run: dict[str, Any], launched: float) -> dict[str, Any]:
    """Run a whole program. Whatever it does besides sampling counts as set-up."""
    keywords = dict(run)
    draws, seconds = import_module(f"experiments.benchmarks.programs.{keywords.pop('sampler')}").fit(spec, **keywords)
    row = {"setup_seconds": time.time() - launched - seconds, "sampling_seconds": seconds, "peak_gb": peak_gigabytes()}
    from experiments.measures import worst_mixing  # late, so that the program is not charged for ArviZ

    total = draws.shape[0] * draws.shape[1]
    row |= worst_mixing(draws) | {"seconds_per_draw": seconds / total, "total_draws": total}
    moments = {"means": draws.mean(axis=(0, 1)).tolist(), "sds": draws.std(axis=(0, 1)).tolist()}
    return row | moments | {"status": "ok", "reason": ""}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job = json.loads(sys.argv[1])
    measure = _measure_program if job["run"]["sampler"] in PROGRAMS else _measure_sampler
    print(json.dumps(measure(job["model"], job["run"], float(sys.argv[2]))))
