"""A user's first fit, and then one that is long enough to time, in the process that `process.run_alone` starts."""

import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import cdajax
from experiments.benchmarks.programs import Fit
from experiments.benchmarks.programs.cdajax_sample import as_fit
from experiments.cases import build_model
from experiments.machine import peak_gigabytes

_LEAST_SECONDS = 2.0
_MARGIN = 1.25


def _summarise(fit: Fit) -> dict[str, float]:
    from experiments.measures import worst_mixing  # late, so that the first fit is not charged for it

    mixing = worst_mixing(fit.draws)
    ess = min(mixing["ess_bulk"], mixing["ess_tail"])
    return {"ess": ess, "r_hat": mixing["r_hat"], "draws": fit.draws.shape[1], "seconds": fit.sampling_seconds}


def measure(job: dict[str, Any], launched: float) -> dict[str, Any]:
    """`job` has the `model`, the `keywords` of `cdajax.sample`, and whether to make the run for `efficiency`."""
    model = build_model(job["model"])
    fit = as_fit(cdajax.sample(model, **job["keywords"]))
    row: dict[str, Any] = {"seconds": time.time() - launched, "peak_gb": peak_gigabytes()}
    row["default"] = _summarise(fit)
    if job["efficiency"]:
        while fit.sampling_seconds < _LEAST_SECONDS:
            draws = math.ceil(fit.draws.shape[1] * _MARGIN * _LEAST_SECONDS / fit.sampling_seconds)
            fit = as_fit(cdajax.sample(model, draws=draws, **job["keywords"]))
        row["timed"] = _summarise(fit)
    return row | {"status": "ok", "checkout": str(Path(sys.modules["cdajax"].__path__[0]).resolve().parent)}


if __name__ == "__main__":
    print(json.dumps(measure(json.loads(sys.argv[1]), float(sys.argv[2]))))
