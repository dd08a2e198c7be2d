"""Measures of draws, which are arrays (chain, draw, parameter). The statistics are ArviZ's."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

LAGS = 40


def is_stuck(draws: np.ndarray) -> np.ndarray:
    """Say which parameters stood still in some chain. A sum of moving parts can stand still up to rounding."""
    return (np.ptp(draws, axis=1) < 1e-9).any(axis=0)


def autocorrelation(draws: np.ndarray) -> np.ndarray:
    """Return the mean over chains, as (lag, parameter) up to lag 40. It is 1 for a parameter that is stuck."""
    with np.errstate(invalid="ignore", divide="ignore"):
        if arviz.__version__.startswith("0."):
            by_chain = arviz.autocorr(draws.transpose(0, 2, 1))
        else:
            from arviz_stats.base import array_stats

            by_chain = array_stats.autocorr(draws.transpose(0, 2, 1))
    return np.where(is_stuck(draws), 1.0, by_chain[:, :, : LAGS + 1].mean(axis=0).T)


def ess(draws: np.ndarray, method: str = "bulk") -> np.ndarray:
    """Return each parameter's effective sample size, which is 0 if it is stuck."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sizes = arviz.ess(xr.Dataset({"x": (("chain", "draw", "parameter"), draws)}), method=method)["x"].values
    return np.where(is_stuck(draws), 0.0, sizes)


def errors(draws: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> pd.DataFrame:
    """Compare each parameter with its exact `mean` and `sd`. The mean's error and its `mcse` are in units of `sd`."""
    ratio = draws.std(axis=(0, 1)) / sd
    with np.errstate(divide="ignore", invalid="ignore"):
        mcse = ratio / np.sqrt(ess(draws, "mean"))
    return pd.DataFrame({"mean_error": (draws.mean(axis=(0, 1)) - mean) / sd, "mcse": mcse, "sd_ratio": ratio})


def number(value: float, digits: int = 3) -> str:
    """Round to significant digits, with no exponent for a large number."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 10 ** (digits - 1) else f"{rounded:.{digits}g}"


def listing(values: pd.Series, digits: int = 3) -> str:
    return "; ".join(f"{label}: {number(value, digits)}" for label, value in values.items())


def span(values: Sequence[float] | pd.Series, digits: int = 2) -> str:
    low, high = number(min(values), digits), number(max(values), digits)
    return low if low == high else f"{low} to {high}"
