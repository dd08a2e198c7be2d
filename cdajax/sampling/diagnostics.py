"""Whether a run can be trusted, in plain words. The statistics are ArviZ's."""

import hashlib
import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cdajax.errors import one_line
from cdajax.models.approximation.modes import TELLING_WEIGHT
from cdajax.runtime.arrays import slices
from cdajax.runtime.imports import load_module
from cdajax.sampling.result import import_arviz, is_old_arviz

WORST_RHAT = 1.01
LEAST_ESS = 400
DIAGNOSTICS = ["ess_bulk", "ess_tail", "r_hat"]
_LEAST_ACCEPTANCE = 0.2
LEAST_DRAWS = 4
_MOST_ENTRIES_CHECKED = 200
_MOST_REMEMBERED = 50_000
_BLOCK_DRAWS = 2**22
# A mode that should have had this many draws, and had none, was missed.
_EXPECTED_VISITS = 20
# Chains are in different modes of a horseshoe if a coefficient has this R-hat, and typical sizes in this ratio.
_SPLIT_RHAT, _SPLIT_RATIO = 1.1, 5
_MODE_CURE = (
    "A Student-t prior that conflicts with the data does this. Centre the columns, or widen that prior, or use a "
    "normal one."
)

# A fit's checks, its summary and its report all ask about the same draws. The key is a digest of them, so an answer
# cannot outlive a change to a result.
_remembered: dict[tuple, np.ndarray] = {}


def as_columns(values: np.ndarray) -> np.ndarray:
    """Return a variable's draws as (chain, draw, parameter). Of a correlation matrix, only the lower half counts."""
    return values[..., *np.tril_indices(values.shape[-1], -1)] if values.ndim == 4 else np.atleast_3d(values)


def parameter_names(variable: xr.DataArray) -> list[str]:
    """Return a name for each scalar in one of a result's variables."""
    own = [dim for dim in variable.dims if dim not in ("chain", "draw")]
    if not own:
        return [str(variable.name)]
    if len(own) == 2:
        labels = variable[own[0]].values
        return [f"{variable.name}[{labels[j]}, {labels[i]}]" for i, j in np.transpose(np.tril_indices(len(labels), -1))]
    return [str(label) if variable.name == "beta" else f"{variable.name}[{label}]" for label in variable[own[0]].values]


def as_table(posterior: Any) -> tuple[list[str], np.ndarray]:
    """Return a name for each scalar parameter, and the draws as (chain, draw, parameter)."""
    variables = list(posterior.data_vars.values())
    blocks = [as_columns(variable.values) for variable in variables]
    return [name for variable in variables for name in parameter_names(variable)], np.concatenate(blocks, axis=2)


def load_statistics() -> ModuleType:
    """Return ArviZ's statistics. Version 1 has them in a package of their own, which spares loading matplotlib."""
    return import_arviz() if is_old_arviz() else load_module("arviz_stats")


def _diagnose(draws: np.ndarray) -> np.ndarray:
    """Return the `DIAGNOSTICS` of each parameter, from draws of shape (parameter, chain, draw)."""
    arviz, half = load_statistics(), draws.shape[2] // 2
    data = xr.Dataset({"x": (("parameter", "chain", "draw"), draws)})
    table = np.full((len(draws), 3), np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table[:, 0] = arviz.ess(data, method="bulk")["x"].values
        table[:, 1] = arviz.ess(data, method="tail", prob=(0.05, 0.95))["x"].values
        if data.sizes["chain"] == 1 and half >= LEAST_DRAWS:  # ArviZ needs two, so a lone chain is cut in half
            data = xr.Dataset({"x": (data["x"].dims, np.concatenate([draws[..., :half], draws[..., -half:]], axis=1))})
        if data.sizes["chain"] > 1:
            table[:, 2] = arviz.rhat(data)["x"].values
    table[(draws == draws[..., :1]).all(axis=2).any(axis=1), :2] = 0.0
    return table


def convergence(names: list[str], draws: np.ndarray) -> pd.DataFrame:
    """Return each parameter's `ess_bulk`, `ess_tail` and `r_hat`. A chain that never moved makes the ESS 0."""
    table = np.full((len(names), 3), np.nan)
    for own in slices(
        len(names) * (draws.shape[1] >= LEAST_DRAWS), max(_BLOCK_DRAWS // max(draws[..., :1].size, 1), 1)
    ):
        columns = np.ascontiguousarray(np.moveaxis(draws[..., own], 2, 0))
        keys = [(column.shape, column.dtype, hashlib.sha256(column).digest()) for column in columns]
        known = [_remembered.get(key) for key in keys]
        if new := [j for j, row in enumerate(known) if row is None]:
            if len(_remembered) > _MOST_REMEMBERED:
                _remembered.clear()
            for j, row in zip(new, _diagnose(columns if len(new) == len(keys) else columns[new]), strict=True):
                known[j] = _remembered[keys[j]] = row
        table[own] = known
    return pd.DataFrame(table, index=names, columns=DIAGNOSTICS)


def checked_levels(count: int) -> slice:
    """Return the evenly spaced levels of a group that are checked: checking all of a large one takes minutes."""
    return slice(None, None, -(-count // _MOST_ENTRIES_CHECKED))


def _spread_sample(posterior: Any) -> xr.Dataset:
    whole = ("chain", "draw", "coefficient")
    return posterior.isel({dim: checked_levels(size) for dim, size in posterior.sizes.items() if dim not in whole})


def _mode_problems(attrs: Mapping[str, Any], stats: Mapping[str, np.ndarray]) -> list[str]:
    """Check that the chains moved between the modes often enough to weigh them."""
    if "mode_weights" not in attrs or attrs["mode_weight_apart"] < TELLING_WEIGHT / 10:
        return []
    if "mode" not in stats:
        return [f"The posterior has more than one mode, and this sampler does not move between them. {_MODE_CURE}"]
    weights = np.asarray(attrs["mode_weights"])
    is_in = stats["mode"][..., None] == np.arange(len(weights))
    visits, total = is_in.sum(axis=(0, 1)), stats["mode"].size
    is_missed = (visits == 0) & (weights > max(TELLING_WEIGHT, _EXPECTED_VISITS / total))
    shares = is_in[..., (visits > TELLING_WEIGHT * total) & (visits < total)].astype(float)
    data = xr.Dataset({"x": (("chain", "draw", "mode"), shares)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        is_slow = shares.size and not (load_statistics().ess(data, method="mean")["x"].values >= LEAST_ESS).all()
    if not (is_slow or is_missed.any()):
        return []
    return [
        "The posterior has more than one mode, and the chains moved between them too seldom to find their weights. "
        + _MODE_CURE
    ]


def _unshared_coefficients(beta: np.ndarray, table: pd.DataFrame) -> list[str]:
    """Under a horseshoe, find coefficients that are large in one chain and shrunk to nothing in another."""
    suspects = np.flatnonzero(table["r_hat"] > _SPLIT_RHAT)
    halves = np.concatenate(np.split(np.abs(beta[:, : beta.shape[1] // 2 * 2, suspects]), 2, axis=1))
    typical = np.median(halves, axis=1)
    is_split = typical.min(axis=0) < typical.max(axis=0) / _SPLIT_RATIO
    names = [f"`{table.index[j]}`" for j in suspects[is_split][np.argsort(-typical.max(axis=0)[is_split])]]
    if not names:
        return []
    return [
        "The posterior has more than one mode, and the chains moved between them too seldom to find their weights: "
        f"{', '.join(names[:5])}{' and others' * (len(names) > 5)} can be large in one stretch of draws and near zero "
        "in another. Columns that can stand in for one another do this under a horseshoe. Merge or drop such columns, "
        "or ask for many more draws."
    ]


def stuck_chains(names: list[str], *parts: np.ndarray) -> str:
    """Say which chains never moved, if any. The draws may come in several `parts`."""
    is_still = np.hstack([(draws == draws[:, :1]).all(axis=1) for draws in parts])
    if not is_still.any():
        return ""
    still_chains = is_still[is_still.any(axis=1)]
    where = "" if still_chains.all() else f" in `{names[is_still.sum(axis=0).argmax()]}`"
    return f"{len(still_chains)} of {len(is_still)} chains never moved{where}"


def find_problems(posterior: Any, stats: Mapping[str, np.ndarray], sampler: str) -> list[str]:
    """Return a sentence or two for each reason not to trust the draws."""
    variables = _spread_sample(posterior).data_vars.values()
    parts = [(list(map(one_line, parameter_names(own))), as_columns(own.values)) for own in variables]
    num_draws = posterior.sizes["draw"]
    other = (
        "Try sampler='auto'"
        if sampler not in ("cda", "nuts")
        else f"Try sampler='{'cda' if sampler == 'nuts' else 'nuts'}'"
    )
    if not all(np.isfinite(draws).all() for _, draws in parts):
        return [f"Some draws are not finite numbers. {other}, or a tighter prior."]
    if num_draws < LEAST_DRAWS:
        return [f"With {num_draws} draws per chain, convergence cannot be checked. Ask for more draws."]

    undetermined = posterior.attrs.get("undetermined", "").splitlines()  # then more draws are not the cure
    problems = undetermined + _mode_problems(posterior.attrs, stats)
    # Variable by variable, since a copy of all the draws of a wide model may not fit in memory.
    tables = dict(zip((own.name for own in variables), (convergence(*part) for part in parts), strict=True))
    table = pd.concat(tables.values())
    if "\nglobal_scale ~ half-Cauchy" in posterior.attrs.get("priors", "") and "beta" in tables:
        problems += _unshared_coefficients(posterior["beta"].values, tables["beta"])
    if stuck := stuck_chains(list(table.index), *(draws for _, draws in parts)):
        problems.append(f"{stuck}, so their draws mean nothing. {other}.")
    if table["r_hat"].max() > WORST_RHAT and not undetermined:
        problems.append(
            f"The chains disagree: R-hat is {table['r_hat'].max():.3f} for `{table['r_hat'].idxmax()}`, and should be "
            f"under {WORST_RHAT}. Ask for more draws or more warm-up."
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0)
    if ess.min() < LEAST_ESS and not undetermined:
        problems.append(
            f"There are only {ess.min():.0f} effective draws of `{ess.idxmin()}`, and intervals need {LEAST_ESS}. "
            "Ask for more draws."
        )
    acceptance = stats["acceptance_rate"].mean()
    if acceptance < _LEAST_ACCEPTANCE:
        problems.append(f"Only {acceptance:.1%} of proposals were accepted, so the tails may be unexplored. {other}.")
    if "diverging" in stats and stats["diverging"].any():
        problems.append(
            f"{stats['diverging'].sum()} trajectories diverged, so part of the posterior may be missed. {other}."
        )
    if "broken_bounds" in stats and stats["broken_bounds"].any():
        problems.append(
            f"A bound that the accept relies on was broken {stats['broken_bounds'].sum():,} times, so the draws are "
            "not exact. Use float64 if you did not, or sampler='nuts', and please report this as a fault in cdajax."
        )
    return problems
