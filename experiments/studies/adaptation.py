"""Diagnostics of the adaptation

The probit regression again, adapted from θ = 0. Each line is one row's r. Each point is one row at one posterior draw.
"""

from typing import Any

import jax
import numpy as np
import pandas as pd
from pydantic import PositiveInt

import cdajax
from experiments.studies.tools import figures, simulated
from experiments.studies.tools.lab import Finding, Lab, Length, Section, Tables

_ROWS_TRACED, _ROWS_SHOWN, _POINTS_SHOWN = 1000, 12, 2000


class Settings(Section):
    rows: PositiveInt
    adaptation_steps: PositiveInt
    cda: Length


def _adapt(model: Any, key: jax.Array, position: Any, steps: int, rows: np.ndarray) -> tuple[Any, jax.Array]:
    """Solve the rule before each step. Return the last position, and the trace of r in `rows`, as (step, row)."""

    def advance(position: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        r, b = cdajax.paper.fisher_rule(model, position)
        algorithm = cdajax.paper.cda(model, r, b)
        state, _ = algorithm.step(key, algorithm.init(position))
        return state.position, r[rows]

    return jax.lax.scan(advance, position, jax.random.split(key, steps))


def measure(settings: Settings, lab: Lab) -> Tables:
    X, y = simulated.probit_data(settings.rows, lab.seed)
    model = cdajax.paper.unmerge(simulated.flat_model(X, y, link="probit"))
    rows = np.linspace(0, len(y) - 1, min(len(y), _ROWS_TRACED)).round().astype(int)
    with jax.enable_x64(True):
        last, traced = _adapt(model, jax.random.key(lab.seed), {"beta": np.zeros(3)}, settings.adaptation_steps, rows)
        r, b = map(np.asarray, cdajax.paper.fisher_rule(model, last))
        at_mode, _ = map(np.asarray, cdajax.paper.fisher_rule(model, model.initial_position()))
    log_r = np.log10(np.asarray(traced))
    trace = pd.DataFrame(log_r[:, :_ROWS_SHOWN]).add_prefix("log10_r_").rename_axis("step").reset_index()
    trace["share_of_mode"] = np.median(log_r / np.log10(at_mode[rows]), axis=1)

    ((_, posterior),) = lab.posteriors(model, {"paper CDA": settings.cda.of("paper_cda", r=r, b=b)})
    eta = posterior["beta"].values.reshape(-1, 3) @ X.T
    surrogate = (eta + b) / np.sqrt(r)
    shown = np.random.default_rng(lab.seed).integers(eta.size, size=_POINTS_SHOWN)
    points = pd.DataFrame({"eta": eta.ravel()[shown], "surrogate": surrogate.ravel()[shown]})
    gaps = {"draws": eta - surrogate, "posterior means": (eta - surrogate).mean(axis=0)}
    rmse = pd.DataFrame({"over": list(gaps), "rmse": [np.sqrt(np.mean(gap**2)) for gap in gaps.values()]})
    return {"trace": trace, "points": points, "rmse": rmse}


def draw(tables: Tables) -> figures.Figure:
    figure, (left, right) = figures.panels(2)
    left.plot("eta", "surrogate", ".", data=tables["points"], markersize=2, color="#0072b2")
    left.axline((-5, -5), slope=1, color="black", linewidth=0.7)
    left.set(xlabel="η", ylabel="(η + b)/√r")
    right.plot(tables["trace"]["step"], tables["trace"].filter(like="log10_r"), linewidth=0.7)
    right.set(xlabel="step", ylabel="log₁₀ r")
    return figure


def findings(tables: Tables) -> list[Finding]:
    arrived, rmse = tables["trace"].query("share_of_mode > 0.9")["step"], tables["rmse"].set_index("over")["rmse"]
    return [
        Finding(
            "Steps for r to reach its scale",
            "about 50",
            f"{arrived.min()}" if len(arrived) else f"more than {len(tables['trace'])}",
            "Ours is the first step at which the median row's log r is 90% of its value at the mode.",
        ),
        Finding(
            "RMSE of (η + b)/√r from η",
            "0.23",
            "; ".join(f"over {over}: {value:.2f}" for over, value in rmse.items()),
            "Where r is large, (η + b)/√r stays at the η at which the rule was frozen. So this measures how far that "
            "one draw lies from the others, and varies with the data and the seed.",
        ),
    ]
