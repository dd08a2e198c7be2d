"""The paper's rule and the matched rule

Beyond the paper: logistic regression under the default prior, with p − 1 equal slopes of length 1. Both rules are
frozen at the mode. The matched rule runs without the trajectory that the default adds where it mixes slowly.
Where the default is the matched rule, its line hides the other.
"""

from typing import Annotated

import numpy as np
from pydantic import Field, PositiveInt

import cdajax
from experiments.cases import logistic_data
from experiments.measures import number
from experiments.studies.tools import figures, simulated
from experiments.studies.tools.lab import Counts, Finding, Lab, Length, Section, Tables, beside

_MEASURES = {"acceptance_rate": "Acceptance", "ess_per_1000": "ESS per 1,000 steps"}


class Settings(Section):
    events: Counts
    p: list[Annotated[int, Field(ge=2)]] = Field(min_length=1)
    rows: PositiveInt
    paper: Length
    default: Length
    nuts: Length


def measure(settings: Settings, lab: Lab) -> Tables:
    runs = {
        "paper rule": settings.paper.of("paper_cda", adaptation_steps=0),
        "matched rule": settings.default.of("cda", trajectory=False),
        **beside(settings.default, settings.nuts),
    }
    for p in settings.p:
        for events in settings.events:
            intercept, slopes = simulated.intercept_for(events, settings.rows), np.full(p - 1, (p - 1) ** -0.5)
            X, y = logistic_data(settings.rows, intercept, slopes, lab.seed)
            lab.run(cdajax.from_arrays(X, y), runs, p=p, events=y.sum())
    return {}


def draw(tables: Tables) -> figures.Figure:
    by_width = tables["runs"].groupby("p")
    figure, axes = figures.panels(len(by_width), 2, height=2.6, sharex=True, sharey="row")
    for top, bottom, (p, runs) in zip(*axes.reshape(2, -1), by_width, strict=True):
        rules = runs[runs["label"].str.endswith("rule")]
        figures.lines(top, rules, "events", "acceptance_rate", "o", title=f"p = {p}", ylim=(-0.03, 1.03))
        figures.lines(bottom, runs, "events", "ess_per_1000", "o", xscale="log")
        for axis, title in zip((top, bottom), _MEASURES.values(), strict=True):
            axis.set_ylabel(title)
            axis.label_outer()
    return figures.legend(figure)


def findings(tables: Tables) -> list[Finding]:
    found = []
    for column, title in _MEASURES.items():
        for p, runs in tables["runs"].groupby("p"):
            shown = runs[runs["label"].str.endswith("rule")] if column == "acceptance_rate" else runs
            rows = shown.round({column: 2}).groupby("label", sort=False)[column]
            ours = "; ".join(f"{label}: {' · '.join(number(value, 2) for value in values)}" for label, values in rows)
            events = ", ".join(map(str, runs["events"].unique()))
            found.append(Finding(f"{title} at p = {p}, with {events} events", "not studied", ours))
    return found
