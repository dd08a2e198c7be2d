"""Whether a run can be trusted, in plain words. The statistics are ArviZ's."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cdajax.sampling.result import import_arviz

_WORST_RHAT = 1.01
_LEAST_ESS = 400
_LEAST_ACCEPTANCE = 0.2
_LEAST_DRAWS = 4
_MOST_ENTRIES_CHECKED = 200


def as_table(posterior: Any) -> tuple[list[str], np.ndarray]:
    """Return a name for each scalar parameter, and the draws as (chain, draw, parameter)."""
    names, blocks = [], []
    for name, variable in posterior.data_vars.items():
        if variable.ndim == 2:
            names.append(name)
        else:
            labels = variable[variable.dims[2]].values
            names += [str(label) if name == "beta" else f"{name}[{label}]" for label in labels]
        blocks.append(variable.values.reshape(*variable.shape[:2], -1))
    return names, np.concatenate(blocks, axis=2)


def convergence(names: list[str], draws: np.ndarray) -> pd.DataFrame:
    """Return each parameter's `ess_bulk`, `ess_tail` and `r_hat`. A chain that never moved makes the ESS 0."""
    table = pd.DataFrame(np.nan, index=names, columns=["ess_bulk", "ess_tail", "r_hat"])
    if draws.shape[1] < _LEAST_DRAWS:
        return table
    arviz, half = import_arviz(), draws.shape[1] // 2
    data = xr.Dataset({"x": (("chain", "draw", "parameter"), draws)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table["ess_bulk"] = arviz.ess(data, method="bulk")["x"].values
        table["ess_tail"] = arviz.ess(data, method="tail", prob=(0.05, 0.95))["x"].values
        if len(draws) == 1 and half >= _LEAST_DRAWS:  # ArviZ needs two chains, so a lone one is compared with itself
            data = xr.Dataset({"x": (data["x"].dims, np.concatenate([draws[:, :half], draws[:, -half:]]))})
        if data.sizes["chain"] > 1:
            table["r_hat"] = arviz.rhat(data)["x"].values
    table.loc[(draws == draws[:, :1]).all(axis=1).any(axis=0), ["ess_bulk", "ess_tail"]] = 0.0
    return table


def _spread_sample(posterior: Any) -> xr.Dataset:
    """Keep every coefficient and scalar, and evenly spaced levels of a large group: checking all takes minutes."""
    steps = {dim: -(-size // _MOST_ENTRIES_CHECKED) for dim, size in posterior.sizes.items()}
    return posterior.isel(
        {d: slice(None, None, k) for d, k in steps.items() if d not in ("chain", "draw", "coefficient")}
    )


def find_problems(posterior: Any, stats: Mapping[str, np.ndarray], sampler: str) -> list[str]:
    """Return a sentence or two for each reason not to trust the draws."""
    names, draws = as_table(_spread_sample(posterior))
    other = (
        "Try sampler='auto'"
        if sampler not in ("cda", "nuts")
        else f"Try sampler='{'cda' if sampler == 'nuts' else 'nuts'}'"
    )
    if not np.isfinite(draws).all():
        return [f"Some draws are not finite numbers. {other}, or a tighter prior."]
    if draws.shape[1] < _LEAST_DRAWS:
        return [f"With {draws.shape[1]} draws per chain, convergence cannot be checked. Ask for more draws."]

    problems = []
    table = convergence(names, draws)
    stuck = int((draws == draws[:, :1]).all(axis=(1, 2)).sum())
    if stuck:
        problems.append(f"{stuck} of {len(draws)} chains never moved, so their draws mean nothing. {other}.")
    if table["r_hat"].max() > _WORST_RHAT:
        problems.append(
            f"The chains disagree: R-hat is {table['r_hat'].max():.3f} for `{table['r_hat'].idxmax()}`, and should be "
            f"under {_WORST_RHAT}. Ask for more draws or more warm-up."
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0)
    if ess.min() < _LEAST_ESS:
        problems.append(
            f"There are only {ess.min():.0f} effective draws of `{ess.idxmin()}`, and intervals need {_LEAST_ESS}. "
            "Ask for more draws."
        )
    acceptance = stats["acceptance_rate"].mean()
    if acceptance < _LEAST_ACCEPTANCE:
        problems.append(f"Only {acceptance:.1%} of proposals were accepted, so the tails may be unexplored. {other}.")
    if "diverging" in stats and stats["diverging"].any():
        problems.append(
            f"{stats['diverging'].sum()} trajectories diverged, so part of the posterior may be missed. {other}."
        )
    return problems
