"""A plain call of `cdajax.sample`, with its convergence checks. As a script, it is one run of `release`."""

import inspect
import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import cdajax
from experiments.benchmarks.programs import Fit
from experiments.cases import build_model
from experiments.machine import peak_gigabytes

ANSWER_DRAWS = 1000

_LEAST_SECONDS, _LEAST_DRAWS = 2.0, 1000
_MARGIN = 1.25


def as_fit(result: Any) -> Fit:
    """Of a correlation matrix, only the entries below the diagonal are parameters."""
    posterior = result.posterior
    main = [values.values for name, values in posterior.data_vars.items() if not name.startswith("u_")]
    main = [each[..., *np.tril_indices(each.shape[-1], -1)] if each.ndim == 4 else each for each in main]
    return Fit(np.dstack(main), posterior.attrs["sampling_time"])


def fit(spec: dict[str, Any], **keywords: Any) -> Fit:
    return as_fit(cdajax.sample(build_model(spec), progress=False, **keywords))


def _summarise(run: Fit) -> dict[str, float]:
    from experiments.measures import worst_mixing  # late, so that the first fit is not charged for it

    mixing = worst_mixing(run.draws)
    ess = min(mixing["ess_bulk"], mixing["ess_tail"])
    return {"ess": ess, "r_hat": mixing["r_hat"], "seconds": run.sampling_seconds}


def _moments(posterior: Any) -> dict[str, tuple[float, float]]:
    draws = {name: posterior["beta"].values[..., j] for j, name in enumerate(posterior["coefficient"].values)}
    draws |= {name: values.values for name, values in posterior.data_vars.items() if values.ndim == 2}
    return {name: (values.mean(), values.std()) for name, values in draws.items()}


def measure(job: dict[str, Any], launched: float) -> dict[str, Any]:
    """Make the first fit of the job's `model` with its `keywords`, and for `efficiency` one long enough to time."""
    model = build_model(job["model"])
    goal: Any = {"ess": ANSWER_DRAWS} if "ess" in inspect.signature(cdajax.sample).parameters else {}
    result = cdajax.sample(model, **goal, **job["keywords"])
    row: dict[str, Any] = {"seconds": time.time() - launched, "peak_gb": peak_gigabytes(), "has_goal": bool(goal)}
    run = as_fit(result)
    row["default"], row["moments"] = _summarise(run), _moments(result.posterior)
    del result
    if job["efficiency"]:
        while run.sampling_seconds < _LEAST_SECONDS or run.draws.shape[1] < _LEAST_DRAWS:
            draws = math.ceil(run.draws.shape[1] * _MARGIN * _LEAST_SECONDS / run.sampling_seconds)
            run = as_fit(cdajax.sample(model, draws=max(draws, _LEAST_DRAWS), **job["keywords"]))
        row["timed"] = _summarise(run)
    return row | {"status": "ok", "checkout": str(Path(sys.modules["cdajax"].__path__[0]).resolve().parent)}


if __name__ == "__main__":
    print(json.dumps(measure(json.loads(sys.argv[1]), float(sys.argv[2]))))
