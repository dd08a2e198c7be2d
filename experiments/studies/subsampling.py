"""Subsampling

Logistic regression with one N(0, 1) predictor, a slope of 1, a flat prior and about 10 events at every n. Errors are
against the exact posterior, by quadrature, and are those of the worse coefficient.
"""

from functools import partial

import pandas as pd
from pydantic import Field, NonNegativeInt, PositiveInt

from experiments import measures
from experiments.cases import logistic_data
from experiments.machine import peak_gigabytes
from experiments.studies.tools import figures, simulated
from experiments.studies.tools.lab import Finding, Lab, Length, Section, Tables, beside


class Size(Section):
    rows: PositiveInt
    subsampled: Length
    nuts: Length | None = None


class Settings(Section):
    events: PositiveInt
    fraction: float = Field(gt=0, le=1)
    adaptation_steps: NonNegativeInt
    default: Length
    sizes: list[Size] = Field(min_length=1)


def _measure_size(settings: Settings, size: Size, lab: Lab) -> pd.DataFrame:
    X, y = logistic_data(size.rows, simulated.intercept_for(settings.events, size.rows), [1.0], lab.seed)
    exact, model = simulated.logistic_moments(X[:, 1], y), simulated.flat_model(X, y)
    del X
    subsampled = partial(size.subsampled.of, fraction=settings.fraction)
    runs = {
        "subsampled DA": subsampled("approximate_subsampled_da"),
        "subsampled CDA": subsampled("approximate_subsampled_cda", adaptation_steps=settings.adaptation_steps),
        "subsampled CDA at the mode": subsampled("approximate_subsampled_cda", adaptation_steps=0),
    }
    errors = [
        measures.errors(posterior["beta"].values, *exact).assign(coefficient=["Intercept", "x1"], label=label)
        for label, posterior in lab.posteriors(model, runs | beside(settings.default, size.nuts), n=size.rows)
    ]
    return pd.concat(errors).assign(n=size.rows, events=y.sum(), peak_gb=peak_gigabytes())


def measure(settings: Settings, lab: Lab) -> Tables:
    return {"errors": pd.concat(_measure_size(settings, size, lab) for size in settings.sizes)}


def _worst(tables: Tables) -> pd.DataFrame:
    errors = tables["errors"].assign(mean=lambda t: t["mean_error"].abs(), sd=lambda t: (t["sd_ratio"] - 1).abs())
    worst = errors.groupby(["label", "n"], sort=False)[["mean", "mcse", "sd"]].max().reset_index()
    return worst.merge(tables["runs"], on=["label", "n"]).assign(steps=lambda t: t["chains"] * t["draws"])


def draw(tables: Tables) -> figures.Figure:
    figure, axes = figures.panels(3)
    titles = {
        "ess_per_1000": "ESS per 1,000 steps",
        "mean": "Error of the mean, in sd",
        "sd": "Relative error of the sd",
    }
    for axis, (column, title) in zip(axes, titles.items(), strict=True):
        figures.lines(axis, _worst(tables), "n", column, "o", xscale="log", yscale="log", title=title, ylabel="")
    return figures.legend(figure)


def findings(tables: Tables) -> list[Finding]:
    worst, by_size = _worst(tables).groupby("label", sort=False), tables["errors"].groupby("n")

    def by_n(column: str) -> str:
        return "; ".join(f"{label}: {' · '.join(measures.number(x, 2) for x in rows[column])}" for label, rows in worst)

    why = (
        "DA's figures are upper bounds: a short chain that does not mix still shows a few effective draws. Adapted CDA "
        "is frozen at one random draw, the same seed's at every n, and mixes poorly if that draw lies in a tail."
    )
    return [
        Finding("Events, by n", "about 10", measures.listing(by_size["events"].max().rename("{:.0e}".format))),
        Finding("ESS per 1,000 steps, by n", "very low for DA, and high for CDA", by_n("ess_per_1000"), why),
        Finding("Error of the mean in posterior sd, by n", "not given", by_n("mean")),
        Finding(
            "Its Monte Carlo standard error", "not given", by_n("mcse"), "It is too small where chains do not mix."
        ),
        Finding("Relative error of the sd, by n", "not given", by_n("sd")),
        Finding("Steps kept, by n", "not given", by_n("steps"), "NUTS reads every row, and skips the largest sizes."),
        Finding("Peak memory of the process", "not given", f"{tables['errors']['peak_gb'].max():.1f} GB"),
    ]
