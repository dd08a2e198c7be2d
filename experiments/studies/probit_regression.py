"""Probit regression

Two N(1, 1) predictors, θ = (−5, 1, −1) and a flat prior.
"""

from experiments.studies.tools import mixing, simulated
from experiments.studies.tools.lab import Finding, Lab, Tables

Settings, draw = mixing.Settings, mixing.draw


def measure(settings: mixing.Settings, lab: Lab) -> Tables:
    X, y = simulated.probit_data(settings.rows, lab.seed)
    model = simulated.flat_model(X, y, link="probit")
    return mixing.measure(settings, lab, model, {"PX-DA": settings.paper.of("px_da")}, y.sum())


def findings(tables: Tables) -> list[Finding]:
    return mixing.findings(
        tables,
        events=("20", ""),
        acceptance=(
            "0.6",
            "A row's surrogate has 1/√r of its true slope, so the proposal is close to a random walk with twice the "
            "posterior's covariance. In three dimensions such a walk is accepted at about 0.3.",
        ),
        autocorrelation=("DA mixes slowly, PX-DA slightly better, and CDA far better", ""),
    )
