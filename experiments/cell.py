"""One sampler on one model, measured in a process of its own: ``python -m experiments.cell JOB_JSON LAUNCH_TIME``."""

import json
import resource
import sys
import time
import warnings
from typing import Any

import arviz  # noqa: F401  (a fit imports it only at its end, and the time to a result includes it)
import jax

import cdajax
from experiments.cases import build_model
from experiments.independence import independence


def as_entry(run: dict[str, Any]) -> dict[str, Any]:
    """Give every chain a start of its own, as a plain call of `cdajax.sample` does."""
    run = {"superchains": run.get("chains")} | run
    return run | {"sampler": independence} if run["sampler"] == "independence" else run


def measure(model_spec: dict[str, Any], run: dict[str, Any], launched: float) -> dict[str, Any]:
    """Return the row of `cdajax.compare`, with what only a whole process shows: its time to set up, and its memory."""
    model = build_model(model_spec)
    with jax.enable_x64(True):
        model.initial_position()  # `compare` charges no sampler for finding the mode, but end to end it counts
    reading = time.time() - launched
    row = cdajax.compare(model, [as_entry(run)], progress=False).iloc[0].drop(["label", "reused"]).dropna().to_dict()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    row |= {"rows": model.description.num_rows, "events": model.description.num_events, "peak_gb": peak / 1e9}
    if "warmup_seconds" in row:
        row["setup_seconds"] = reading + row["compile_seconds"] + row["warmup_seconds"]
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job = json.loads(sys.argv[1])
    print(json.dumps(measure(job["model"], job["run"], float(sys.argv[2]))))
