"""Probit regression

Two N(1, 1) predictors, θ = (−5, 1, −1) and a flat prior.
"""

from pydantic import NonNegativeInt, PositiveInt

from experiments.tools import mixing, simulated
from experiments.tools.lab import Finding, Lab, Run, Tables, beside
from experiments.tools.settings import Length, Section

draw = mixing.draw


class Settings(Section):
    rows: PositiveInt
    adaptation_steps: NonNegativeInt
    paper: Length
    default: Length
    nuts: Length
    seeds: PositiveInt
    each_seed: Length


def measure(settings: Settings, lab: Lab) -> Tables:
    X, y = simulated.probit_data(settings.rows, lab.seed)
    model = simulated.flat_model(X, y, link="probit")
    cda = Run("paper_cda", settings.paper, {"adaptation_steps": settings.adaptation_steps})
    runs = {"DA": Run("da", settings.paper), "PX-DA": Run("px_da", settings.paper), "paper CDA": cda}
    tables = mixing.measure(lab.posteriors(model, runs | beside(settings.default, settings.nuts), events=y.sum()))
    mixing.vary_adaptation(lab, model, cda._replace(length=settings.each_seed), settings.seeds)
    return tables


def findings(tables: Tables) -> list[Finding]:
    return mixing.findings(
        tables,
        events=("20", ""),
        acceptance=("0.6", "The rule is frozen at the last draw of the adaptation, so the rate varies with the seed."),
        autocorrelation=("DA mixes slowly, PX-DA slightly better, and CDA far better", ""),
    )
