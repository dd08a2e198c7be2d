"""Measures of draws, which are arrays (chain, draw, parameter), and how to write them. The statistics are ArviZ's."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

LAGS = 40


def is_stuck(draws: np.ndarray) -> np.ndarray:
    """Say which parameters stood still in some chain. A sum of moving parts can stand still up to rounding."""
    return (np.ptp(draws, axis=1) < 1e-9).any(axis=0)


def autocorrelation(draws: np.ndarray) -> np.ndarray:
    """Return the mean over chains, as (lag, parameter) up to lag 40. It is 1 for a parameter that is stuck."""
    by_chain = array_stats.autocorr(draws.transpose(0, 2, 1))
    return np.where(is_stuck(draws), 1.0, by_chain[:, :, : LAGS + 1].mean(axis=0).T)


def ess(draws: np.ndarray, method: str = "bulk") -> np.ndarray:
    """Return each parameter's effective sample size, which is 0 if it is stuck."""
    with np.errstate(invalid="ignore", divide="ignore"):
        sizes = array_stats.ess(np.moveaxis(draws, 2, 0), method=method)
    return np.where(is_stuck(draws), 0.0, sizes)


def worst_mixing(draws: np.ndarray) -> dict[str, float]:
    """Return ArviZ's `ess_bulk`, `ess_tail` and `r_hat`, each of the worst parameter."""
    columns = np.moveaxis(draws, 2, 0)
    return {
        "ess_bulk": float(array_stats.ess(columns, method="bulk").min()),
        "ess_tail": float(array_stats.ess(columns, method="tail", prob=(0.05, 0.95)).min()),
        "r_hat": float(array_stats.rhat(columns).max()),
    }


def errors(draws: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> pd.DataFrame:
    """Compare each parameter with its exact `mean` and `sd`. The mean's error and its `mcse` are in units of `sd`."""
    ratio = draws.std(axis=(0, 1)) / sd
    with np.errstate(divide="ignore", invalid="ignore"):
        mcse = ratio / np.sqrt(ess(draws, "mean"))
    return pd.DataFrame({"mean_error": (draws.mean(axis=(0, 1)) - mean) / sd, "mcse": mcse, "sd_ratio": ratio})


def number(value: float, digits: int = 3) -> str:
    """Round to significant digits, with no exponent for a large number. A missing value is a dash."""
    return "-" if pd.isna(value) else f"{float(f'{value:.{digits}g}'):,.15g}"


def listing(values: pd.Series, digits: int = 3) -> str:
    return "; ".join(f"{label}: {number(value, digits)}" for label, value in values.items())


def span(values: Sequence[float] | pd.Series, digits: int = 2) -> str:
    low, high = number(min(values), digits), number(max(values), digits)
    return low if low == high else f"{low} to {high}"
