"""Intercept-only probit

One event, a flat prior, and b = m(√r − 1), where m is the maximum likelihood estimate to one decimal: −3.7 at n = 10⁴.
"""

import numpy as np
import pandas as pd
from pydantic import PositiveInt
from scipy import special, stats

from experiments.measures import listing
from experiments.studies.tools import figures, mixing, simulated
from experiments.studies.tools.lab import Counts, Finding, Lab, Length, Section, Tables, beside


class Settings(Section):
    trials: PositiveInt
    r: Counts
    cda: Length
    default: Length
    nuts: Length


def measure(settings: Settings, lab: Lab) -> Tables:
    model, centre = simulated.one_event(settings.trials, "probit"), round(special.ndtri(1 / settings.trials), 1)
    grid = np.linspace(centre - 2, centre + 1.2, 161)
    exact = simulated.one_event_probit_density(grid, settings.trials)
    densities = [pd.DataFrame({"label": "exact", "accept": True, "θ": grid, "density": exact})]
    correlations, spreads = [], []
    for accept, sampler in ((False, "approximate_cda_gibbs"), (True, "paper_cda")):
        runs = {f"r = {r}": settings.cda.of(sampler, r=r, b=centre * (r**0.5 - 1)) for r in settings.r}
        runs |= beside(settings.default, settings.nuts) if accept else {}
        posteriors = list(lab.posteriors(model, runs, accept=accept))
        correlations.append(mixing.trace(posteriors)["autocorrelation"].assign(accept=accept))
        for label, posterior in posteriors:
            draws = posterior["beta"].values.ravel()
            at = grid if accept else np.linspace(draws.min(), draws.max(), len(grid))
            density = stats.gaussian_kde(draws)(at)
            densities.append(pd.DataFrame({"label": label, "accept": accept, "θ": at, "density": density}))
            spreads.append({"label": label, "accept": accept, "mean": draws.mean(), "sd": draws.std()})
    mean = np.average(grid, weights=exact)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=exact))
    moments = pd.DataFrame([*spreads, {"label": "exact", "accept": True, "mean": mean, "sd": sd}])
    return {"autocorrelation": pd.concat(correlations), "densities": pd.concat(densities), "moments": moments}


def draw(tables: Tables) -> figures.Figure:
    figure, axes = figures.panels(2, 2, height=2.8)
    densities = tables["densities"].query("label != 'exact'")
    for column, (accept, title) in enumerate([(False, "Without the accept step"), (True, "With the accept step")]):
        lagged = tables["autocorrelation"].query(f"accept == {accept}")
        figures.lines(axes[column], lagged, "lag", "autocorrelation", title=title, ylim=(-0.1, 1.05))
        figures.lines(axes[2 + column], densities.query(f"accept == {accept}"), "θ", "density")
    axes[2].set(yscale="log", ylim=(1e-3, None))
    axes[3].plot("θ", "density", "k:", data=tables["densities"].query("label == 'exact'"), label="exact")
    return figures.legend(figure)


def findings(tables: Tables) -> list[Finding]:
    runs, lagged = tables["runs"].query("accept").set_index("label"), tables["autocorrelation"].query("not accept")
    sds = tables["moments"].set_index(["accept", "label"])["sd"]
    return [
        Finding(
            "Acceptance",
            "r = 1: 1; r = 10: close to 1; r = 100: close to 1; r = 1000: about 0.6; r = 5000: 0.2",
            listing(runs["acceptance_rate"].filter(like="r = "), 2),
            "For large r the proposal is a random walk of variance 2r/n, which is accepted at about "
            "(2/π)·arctan(2·sd/√(2r/n)): 0.85 at r = 100 and 0.34 at 5,000.",
        ),
        Finding("ESS per 1,000 steps, with the accept", "not given", listing(runs["ess_per_1000"])),
        Finding(
            "Autocorrelation at lag 40, without the accept",
            "very high at r = 1, and far lower as r grows to 1,000",
            listing(mixing.at_last_lag({"autocorrelation": lagged})),
            "Without the accept, (θ + b)/√r is exactly the chain of r = 1, so r cannot change the autocorrelation. "
            "The gain comes from the accept, which confines the longer steps to the true posterior.",
        ),
        Finding(
            "Standard deviation, without the accept",
            "grows somewhat with r",
            listing(sds.xs(False)),
            "By the same identity it is √r times that of r = 1.",
        ),
        Finding(
            "Standard deviation, with the accept",
            "the same for every r",
            listing(sds.xs(True)),
            "At small r the chains are too slow to cover the posterior.",
        ),
    ]
