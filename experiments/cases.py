"""The models that a config file describes."""

import os
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit

import cdajax
from cdajax.commands.config import Section
from experiments import cobrowsing


class ModelSpec(Section):
    """A `file` with keywords of `cdajax.from_formula`, or what to `simulate` and at what size."""

    file: str | None = None
    formula: str | None = None
    family: str | None = None
    link: str | None = None
    trials: str | None = None
    exposure: str | None = None
    simulate: Literal["logistic", "grouped", "rates", "traffic"] | None = None
    rows: int | None = None
    levels: int | None = None
    coefficients: list[float] | None = None


def find_file(name: str) -> Path | None:
    """Look for a data set in the package, then in the folder that CDAJAX_DATA names."""
    folders = [str(files("cdajax") / "data"), os.environ.get("CDAJAX_DATA")]
    return next((Path(folder, name) for folder in folders if folder and Path(folder, name).exists()), None)


def _logistic(rows: int, coefficients: list[float]) -> Any:
    """Simulate an intercept and independent standard normal predictors."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, len(coefficients)))
    X[:, 0] = 1
    return cdajax.from_arrays(X, rng.random(rows) < expit(X @ coefficients))


def _grouped(rows: int, levels: int) -> Any:
    """Simulate rare events with one predictor and a random intercept."""
    rng = np.random.default_rng(0)
    x, group = rng.standard_normal(rows), rng.integers(levels, size=rows)
    y = rng.random(rows) < expit(-4 + 0.5 * x + rng.standard_normal(levels)[group])
    return cdajax.from_formula("y ~ x + (1|g)", {"y": y, "x": x, "g": group})


def _table(file: str, formula: str, **keywords: Any) -> Any:
    frame = pd.read_csv(find_file(file), engine="pyarrow")
    frame["row"] = np.arange(len(frame))
    if formula.endswith("~ ."):
        response = formula.split("~")[0].strip()
        formula = f"{response} ~ " + " + ".join(frame.columns.drop([response, "row"]))
    return cdajax.from_formula(formula, frame, **keywords)


_SIMULATORS = {
    "logistic": _logistic,
    "grouped": _grouped,
    "rates": lambda rows: cobrowsing.rates_model(cobrowsing.simulate_rates(rows)),
    "traffic": lambda rows: cobrowsing.traffic_model(cobrowsing.simulate_traffic(rows)),
}


def build_model(spec: dict[str, Any]) -> Any:
    """Build from ``{file, formula, ...keywords of from_formula}`` or from ``{simulate, rows, ...}``."""
    keywords = dict(spec)
    builder: Any = _SIMULATORS[keywords.pop("simulate")] if "simulate" in keywords else _table
    return builder(**keywords)
