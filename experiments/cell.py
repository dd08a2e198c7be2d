"""One sampler on one model, measured in a process of its own: ``python -m experiments.cell JOB_JSON``."""

import json
import resource
import sys
import time
import warnings
from typing import Any

import arviz
import numpy as np
import xarray as xr

import cdajax
from experiments import independence
from experiments.cases import build_model

_LEVELS_MEASURED = 300


def _mixing(draws: np.ndarray) -> tuple[np.ndarray, float]:
    """Return each parameter's lower of bulk and tail ESS, and the worst R-hat: infinite if a chain is stuck."""
    data = xr.Dataset({"x": (("chain", "draw", "parameter"), draws)})
    ess = np.minimum(arviz.ess(data, method="bulk").x, arviz.ess(data, method="tail", prob=(0.05, 0.95)).x).values
    is_stuck = (draws == draws[:, :1]).all(axis=1).any()
    return ess, np.inf if is_stuck else float(arviz.rhat(data).x.max(skipna=False))


def _stack(variables: list[Any], most: int) -> np.ndarray:
    """Join variables into (chain, draw, parameter), taking at most `most` evenly spaced entries of each."""
    blocks = [variable.values.reshape(*variable.shape[:2], -1) for variable in variables]
    return np.concatenate([block[:, :, :: -(-block.shape[2] // most)] for block in blocks], axis=2)


def measure(model_spec: dict[str, Any], run: dict[str, Any], launched: float) -> dict[str, Any]:
    model, levels = build_model(model_spec), []
    if run["sampler"] == "independence":
        draws, acceptance, seconds = independence.run(model, run["chains"], run["draws"], run["warmup"], run["seed"])
        ran, ready = "independence", time.time() - seconds
    else:
        called = time.time()
        result = cdajax.sample(model, progress=False, **run)
        about, variables = result.posterior.attrs, result.posterior.data_vars
        ran, seconds, ready = about["sampler"], about["sampling_time"], called + about["warmup_time"]
        acceptance = float(result.sample_stats["acceptance_rate"].mean())
        levels = [values for name, values in variables.items() if name.startswith("u_")]
        draws = _stack([values for name, values in variables.items() if not name.startswith("u_")], sys.maxsize)

    ess, r_hat = _mixing(draws)
    measured = {"ran": ran, "rows": model.description.num_rows, "parameters": draws.shape[2], "acceptance": acceptance}
    measured |= {"events": model.description.num_events, "ess": float(ess.min()), "r_hat": r_hat}
    if levels:
        measured["level_ess"] = float(np.median(_mixing(_stack(levels, _LEVELS_MEASURED))[0]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return measured | {"setup_seconds": ready - launched, "sampling_seconds": seconds, "peak_gb": peak / 1e9}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job = json.loads(sys.argv[1])
    print(json.dumps(measure(job["model"], job["run"], float(sys.argv[2]))))
