"""Effective sample size as n grows

Intercept-only logistic regression with one event and a flat prior. Lines are medians over seeds, and bands their range.
"""

from typing import Annotated

from pydantic import Field, NonNegativeInt, PositiveInt

from experiments.measures import listing, span
from experiments.studies.tools import figures, simulated
from experiments.studies.tools.lab import Finding, Lab, Length, Section, Tables, beside


class Settings(Section):
    powers_of_ten: list[Annotated[int, Field(ge=1, le=15)]] = Field(min_length=1)
    seeds: PositiveInt
    adaptation_steps: NonNegativeInt
    length: Length


def measure(settings: Settings, lab: Lab) -> Tables:
    cda = settings.length.of("paper_cda", adaptation_steps=settings.adaptation_steps)
    runs = {"DA": settings.length.of("da"), "paper CDA": cda, **beside(settings.length, settings.length)}
    for power in settings.powers_of_ten:
        lab.run(simulated.one_event(10**power, "logit"), runs, settings.seeds, n=10**power)
    return {}


def draw(tables: Tables) -> figures.Figure:
    figure, (left, right) = figures.panels(2)
    runs = tables["runs"]
    figures.lines(left, runs, "n", "ess_per_1000", "o", xscale="log", yscale="log", ylabel="ESS per 1,000 steps")
    figures.lines(right, runs, "n", "acceptance_rate", "o", xscale="log", ylabel="acceptance", ylim=(0, 1.05))
    return figures.legend(figure)


def findings(tables: Tables) -> list[Finding]:
    medians = tables["runs"].groupby(["label", "n"])["ess_per_1000"].median()
    plain = medians["DA"][lambda ess: (ess.index <= 10**4) | (ess.index == ess.index.max())]
    return [
        Finding(
            "ESS per 1,000 steps of DA",
            "falling by n = 100, and close to 0 from n = 10⁴",
            listing(plain.rename("n = {:.0e}".format), 2),
            "Chains that do not mix at all still show an ESS of about one each, which is the floor of the curve.",
        ),
        Finding("ESS per 1,000 steps of the paper's CDA, over n", "high up to n = 10¹⁴", span(medians["paper CDA"])),
        Finding("The same, of the default and NUTS", "not run", f"{span(medians['default'])}; {span(medians['NUTS'])}"),
    ]
