"""What is measured of a result's draws. The statistics are ArviZ's."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from cdajax.sampling.diagnostics import LEAST_DRAWS, as_table, checked_levels, convergence, stuck_chains
from cdajax.sampling.result import import_arviz

# For each statistic, such as "mean of hour": its estimate and its Monte Carlo standard error.
Estimates = dict[str, list[float]]


def is_level(variable: str) -> bool:
    return variable.startswith("u_")


def main_parameters(posterior: Any) -> tuple[list[str], np.ndarray]:
    """Return the names and the draws (chain, draw, parameter) of all but the group levels."""
    return as_table(xr.Dataset({name: values for name, values in posterior.data_vars.items() if not is_level(name)}))


def estimates(names: list[str], draws: np.ndarray) -> Estimates:
    """Return each parameter's mean and standard deviation, with their errors."""
    found: Estimates = {}
    for index, name in enumerate(names):
        values = np.array(draws[:, :, index], float)
        # ArviZ takes draws that vary by under 1e-15 for constant, and a coefficient has its column's units.
        mean, sd = values.mean(), values.std()
        data = xr.Dataset({"x": (("chain", "draw"), (values - mean) / sd)})
        for method, value in (("mean", mean), ("sd", sd)):
            found[f"{method} of {name}"] = [float(value), float(sd * import_arviz().mcse(data, method=method)["x"])]
    return found


def disagreement(own: Estimates, reference: Estimates) -> tuple[float, str]:
    """Return the largest difference in combined standard errors, and the statistic that has it."""
    shared = [name for name in own if name in reference]
    if not shared:
        return np.nan, ""
    (first, first_error), (second, second_error) = (
        np.array([of[name] for name in shared]).T for of in (own, reference)
    )
    scores = np.abs(first - second) / np.hypot(first_error, second_error)
    return float(scores.max()), shared[scores.argmax()]


def nested_r_hat(draws: np.ndarray, superchains: int) -> float:
    """Return the worst rank-normalised nested R-hat, where each run of consecutive chains is a superchain."""
    from arviz_stats.base import array_stats

    if superchains < 2:
        return np.nan
    ids = np.repeat(np.arange(superchains), len(draws) // superchains)
    return float(np.max(array_stats.rhat_nested(draws, ids, chain_axis=0, draw_axis=1)))


def _level_ess(posterior: Any) -> float:
    """Return the median, over evenly spaced levels of each group, of the lower of the bulk and the tail ESS."""
    groups = [np.asarray(values) for name, values in posterior.data_vars.items() if is_level(name)]
    if not groups:
        return np.nan
    draws = np.concatenate([values[:, :, checked_levels(values.shape[2])] for values in groups], axis=2)
    table = convergence([str(index) for index in range(draws.shape[2])], draws)
    return float(table[["ess_bulk", "ess_tail"]].min(axis=1).median())


def measure(result: Any, superchains: int) -> dict[str, Any]:
    """Return a result's status and mixing, under the names of the table's columns, and its `estimates`."""
    names, draws = main_parameters(result.posterior)
    stats = getattr(result, "sample_stats", {})
    found: dict[str, Any] = {"status": "ok", "reason": "", "parameters": len(names)}
    if "acceptance_rate" in stats:
        found["acceptance_rate"] = float(np.mean(stats["acceptance_rate"].values, dtype=float))
    if "diverging" in stats:
        found["divergences"] = int(stats["diverging"].sum())
    if not np.isfinite(draws).all():
        return found | {"status": "failed", "reason": "Some draws are not finite numbers."}
    if draws.shape[1] < LEAST_DRAWS:
        return found | {"reason": f"With under {LEAST_DRAWS} draws in a chain, mixing cannot be measured."}

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of chains that outnumber their draws, or have no variance
        table = convergence(names, draws)
        found |= {name: float(table[name].min(skipna=False)) for name in ("ess_bulk", "ess_tail")}
        found |= {"r_hat": float(table["r_hat"].max(skipna=False)), "nested_r_hat": nested_r_hat(draws, superchains)}
        found["level_ess"] = _level_ess(result.posterior)
        if reason := stuck_chains(names, draws):
            return found | {"status": "stuck", "reason": f"{reason}."}
        return found | {"estimates": estimates(names, draws)}
