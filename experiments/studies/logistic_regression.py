"""Logistic regression

One N(0, 1) predictor, a slope of 1 and a flat prior.
"""

from pydantic import PositiveFloat

from experiments.cases import logistic_data
from experiments.measures import listing
from experiments.studies.tools import mixing, simulated
from experiments.studies.tools.lab import Finding, Lab, Tables

draw = mixing.draw


class Settings(mixing.Settings):
    intercept: float
    alpha: list[PositiveFloat]


def measure(settings: Settings, lab: Lab) -> Tables:
    X, y = logistic_data(settings.rows, settings.intercept, [1.0], lab.seed)
    rivals = {f"DA × {alpha:g}": settings.paper.of("scaled_da", alpha=alpha) for alpha in settings.alpha}
    rivals["Metropolis"] = settings.paper.of("metropolis")
    return mixing.measure(settings, lab, simulated.flat_model(X, y), rivals, y.sum())


def findings(tables: Tables) -> list[Finding]:
    rates = tables["runs"].set_index("label")["acceptance_rate"].filter(regex="×|Metropolis")
    baselines = Finding(
        "Acceptance of scaled DA and of Metropolis",
        "low for both, unless α is near 1",
        listing(rates, 2),
        "The inverse information is close to the posterior's covariance, so Metropolis is a well-scaled random walk "
        "in two dimensions, which is accepted about half the time.",
    )
    shared = mixing.findings(
        tables,
        events=("50", "The printed design, θ = (−9, 1) and n = 10⁵, expects 20. A N(1, 1) predictor would give 55."),
        acceptance=("0.8", "It depends on the draw at which the rule is frozen, and falls as events grow."),
        autocorrelation=(
            "strong for DA and Metropolis, and far lower for CDA",
            "A short chain understates a high autocorrelation. For Metropolis, see the next row.",
        ),
    )
    return [*shared[:3], baselines, *shared[3:]]
