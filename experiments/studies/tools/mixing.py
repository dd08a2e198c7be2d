"""Traces and autocorrelations of a regression's intercept."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import NonNegativeInt, PositiveInt

from experiments import measures
from experiments.studies.tools import figures
from experiments.studies.tools.lab import Finding, Lab, Length, Run, Section, Tables, beside

_REPEATED, _AT_MODE = "paper CDA by seed", "paper CDA at the mode"
_STEPS_TRACED = 1000


class Settings(Section):
    """`paper` is the length of the paper's samplers. Its CDA is also adapted from `seeds` seeds, for `each_seed`."""

    rows: PositiveInt
    adaptation_steps: NonNegativeInt
    paper: Length
    default: Length
    nuts: Length
    seeds: PositiveInt
    each_seed: Length


def trace(posteriors: Iterable[tuple[str, xr.Dataset]]) -> Tables:
    traces, correlations = [], []
    for label, posterior in posteriors:
        intercept = posterior["beta"].values[:, :, :1]
        first, lagged = intercept[0, :_STEPS_TRACED, 0], measures.autocorrelation(intercept)[:, 0]
        traces.append(pd.DataFrame({"label": label, "step": np.arange(len(first)), "intercept": first}))
        correlations.append(pd.DataFrame({"label": label, "lag": np.arange(len(lagged)), "autocorrelation": lagged}))
    return {"traces": pd.concat(traces), "autocorrelation": pd.concat(correlations)}


def measure(settings: Settings, lab: Lab, model: Any, rivals: dict[str, Run], events: int) -> Tables:
    """Trace DA, the `rivals` and CDA. Acceptance depends on where the rule is frozen, so vary that too."""
    cda = partial(Length.of, sampler="paper_cda", adaptation_steps=settings.adaptation_steps)
    lab.run(model, {_REPEATED: cda(settings.each_seed)}, settings.seeds)
    lab.run(model, {_AT_MODE: cda(settings.each_seed, adaptation_steps=0)})
    runs = {"DA": settings.paper.of("da"), **rivals, "paper CDA": cda(settings.paper)}
    return trace(lab.posteriors(model, runs | beside(settings.default, settings.nuts), events=events))


def at_last_lag(tables: Tables) -> pd.Series:
    return tables["autocorrelation"].groupby("label", sort=False)["autocorrelation"].last().round(2) + 0.0


def draw(tables: Tables) -> figures.Figure:
    """Stack the first chain's trace of each sampler on the left, and put the autocorrelations on the right."""
    traces = tables["traces"].groupby("label", sort=False)
    figure, axes = figures.panels(2, len(traces), height=0.85, sharex="col", sharey="col")
    palette = figures.colours(tables["traces"]["label"])
    for axis, (label, steps) in zip(axes[::2], traces, strict=True):
        axis.plot(steps["step"], steps["intercept"], color=palette[label], linewidth=0.6)
    axes[0].set_title("Trace of the intercept")
    axes[-2].set_xlabel("step")
    for axis in axes[1::2]:
        axis.remove()
    right = figure.add_subplot(axes[0].get_gridspec()[:, 1])
    right.spines[["top", "right"]].set_visible(False)
    figures.lines(right, tables["autocorrelation"], "lag", "autocorrelation", title="Autocorrelation of the intercept")
    return figures.legend(figure)


def findings(tables: Tables, **printed: tuple[str, str]) -> list[Finding]:
    """`printed` holds the paper's value and a note, for the `events`, the `acceptance` and the `autocorrelation`."""
    every = tables["runs"].set_index("label")
    runs, rate = every.drop([_REPEATED, _AT_MODE]), every["acceptance_rate"]
    rates = f"{rate['paper CDA']:.2f}; over {len(rate[[_REPEATED]])} seeds: {measures.span(rate[[_REPEATED]])}"
    rates += f"; frozen at the mode: {rate[_AT_MODE]:.2f}"
    ours = {
        "events": ("Events", f"{runs['events'].max():.0f}"),
        "acceptance": ("Acceptance of the paper's CDA", rates),
        "autocorrelation": ("Autocorrelation at lag 40", measures.listing(at_last_lag(tables))),
    }
    return [
        *(Finding(ours[key][0], paper, ours[key][1], note) for key, (paper, note) in printed.items()),
        Finding("ESS per 1,000 steps", "not given", measures.listing(runs["ess_per_1000"])),
    ]
