"""A result as a table, with a row for each parameter."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cdajax.errors import InputError, as_spreadsheet_text
from cdajax.inference.results import groups_of
from cdajax.models import Model
from cdajax.runtime.paths import replacing
from cdajax.sampling.diagnostics import DIAGNOSTICS, as_columns, checked_levels, convergence, parameter_names

MOST_SHOWN = 30
_RATIOS = {"logit": "odds_ratio", "log": "rate_ratio", "cloglog": "hazard_ratio"}
_ESTIMATES = ["mean", "sd", "q2.5", "q97.5"]
_ALL_LEVELS_CHECKED_UP_TO = 1000
_BLOCK_CELLS = 2**18


def variables_of(result: Any) -> dict[str, xr.DataArray]:
    """Return a result's variables, coefficients first. One that `keep` left out has a mean and an sd, not draws."""
    groups = groups_of(result)
    if not hasattr(result, "posterior") or not {"chain", "draw"} <= set(groups["posterior"].dims):
        raise InputError("The result has no posterior with a chain and a draw dimension. Pass what `sample` returned.")
    found = {str(name): variable for name, variable in groups.get("posterior_moments", xr.Dataset()).items()}
    found |= {str(name): variable.transpose("chain", "draw", ...) for name, variable in groups["posterior"].items()}
    return dict(sorted(found.items(), key=lambda item: (item[0] != "beta", item[0].startswith("u_"))))


def has_draws(variable: xr.DataArray) -> bool:
    return variable.dims[0] == "chain"


def ratio_name(result: Any) -> str | None:
    """Return what the exponential of a coefficient is called, if it means anything under the fit's link."""
    return _RATIOS.get(result.posterior.attrs.get("link"))


def _estimates(draws: np.ndarray) -> np.ndarray:
    """Return the `_ESTIMATES` and the median of each column of `draws`, holding one block of columns at a time."""
    step, parts = max(1, _BLOCK_CELLS // len(draws)), []
    for start in range(0, draws.shape[1], step):
        block = np.array(draws[:, start : start + step].T, dtype=float, order="C")
        sd = block.std(axis=1, ddof=min(1, len(draws) - 1))
        mean = block.mean(axis=1)
        parts.append(
            np.column_stack([mean, sd, *np.quantile(block, [0.025, 0.975, 0.5], axis=1, overwrite_input=True)])
        )
    return np.concatenate(parts)


def _names(variable: xr.DataArray) -> list[str]:
    return parameter_names(variable if has_draws(variable) else variable[0])


def summarize_variable(variable: xr.DataArray) -> pd.DataFrame:
    """Return a row for each scalar of `variable`. What its draws cannot tell, or would tell slowly, is NaN."""
    names = _names(variable)
    table = np.full((len(names), 8), np.nan)
    if has_draws(variable):
        draws = as_columns(variable.values)
        with np.errstate(all="ignore"):
            table[:, :5] = _estimates(draws.reshape(-1, len(names)))
        is_large = variable.name != "beta" and len(names) > _ALL_LEVELS_CHECKED_UP_TO
        checked = checked_levels(len(names)) if is_large else slice(None)
        table[checked, 5:] = convergence(names[checked], draws[..., checked])
    else:
        table[:, :2] = as_columns(variable.values[None])[0].T
    return pd.DataFrame(table, pd.Index(names, name="parameter"), [*_ESTIMATES, "median", *DIAGNOSTICS])


def summarize(result: Any) -> pd.DataFrame:
    """Return a table of a fit, with a row for each parameter.

    Parameters
    ----------
    result
        What `sample` returned.

    Returns
    -------
    pandas.DataFrame
        The columns are ``mean``, ``sd``, ``q2.5``, ``q97.5``, ``ess_bulk``, ``ess_tail`` and ``r_hat``. Under the logit
        link, ``odds_ratio``, ``odds_ratio_q2.5`` and ``odds_ratio_q97.5`` follow: the median and 95% interval of the
        exponential of each coefficient but ``Intercept``. The log link has a ``rate_ratio`` in their place, and cloglog
        a ``hazard_ratio``. Variables that `keep` left out have only a mean and an sd. Of a group with more than 1,000
        levels, up to 200 evenly spaced ones have an ESS and an R-hat.

    Examples
    --------
    >>> import cdajax
    >>> model = cdajax.from_arrays([[1, 0], [1, 1]], [12, 30], family="binomial", trials=[1e6, 1e6])
    >>> table = cdajax.summarize(cdajax.sample(model, progress=False))
    >>> bool(table.loc["x1", "odds_ratio_q2.5"] < 30 / 12 < table.loc["x1", "odds_ratio_q97.5"])
    True
    """
    variables = variables_of(result)
    table = pd.concat([summarize_variable(variable) for variable in variables.values()])
    if (ratio := ratio_name(result)) and "beta" in variables:
        is_slope = (np.arange(len(table)) < variables["beta"].shape[-1]) & (table.index != "Intercept")
        for suffix, column in {"": "median", "_q2.5": "q2.5", "_q97.5": "q97.5"}.items():
            with np.errstate(over="ignore"):
                table[ratio + suffix] = np.where(is_slope, np.exp(table[column].to_numpy()), np.nan)
    return table.drop(columns="median")


def rows_of(result: Any, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Cut a result's summary by variable. Names cannot do it, since a column may be called ``sd_g``."""
    parts, start = {}, 0
    for name, variable in variables_of(result).items():
        count = len(_names(variable))
        parts[name], start = table.iloc[start : start + count], start + count
    return parts


def column_scales(model: Model) -> np.ndarray:
    """Return the standard deviation of each coefficient's column, or 1 for a column of 0 and 1."""
    scales = np.abs(np.diag(model.from_user))
    return scales if model.shrunk is None else np.append(model.shrunk.scale, scales)[model.shrunk.places]


def worth_showing(model: Model, coefficients: pd.DataFrame) -> np.ndarray:
    """Return the positions of all coefficients that are not shrunk, and of the largest that are, largest first."""
    if model.shrunk is None:
        return np.arange(len(coefficients))
    sizes = (coefficients["mean"].abs().to_numpy() * column_scales(model))[model.shrunk.chosen]
    return np.append(model.shrunk.kept, model.shrunk.chosen[np.argsort(-sizes, kind="stable")[:MOST_SHOWN]])


def format_cell(column: str, value: float) -> str:
    """Return an entry of the summary with the digits that a reader needs."""
    if np.isnan(value):
        return ""
    if column.startswith("ess"):
        return f"{value:.0f}"
    return f"{value:.3f}" if column == "r_hat" else f"{value:#.4g}".removesuffix(".")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a summary so that a spreadsheet takes no name for a formula, even where it cuts cells at ; or a tab."""
    may_be_cut = any(mark in name for name in table.index for mark in ";\t\r")
    quoting: Any = csv.QUOTE_NONNUMERIC if may_be_cut else csv.QUOTE_MINIMAL
    with replacing(path) as partial:
        table.rename(index=as_spreadsheet_text).to_csv(partial, quoting=quoting)
