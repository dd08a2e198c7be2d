"""Poisson log-normal

Simulated from the paper's estimates, with covariates of our choosing, and a second period held out. Boxes show the
quartiles over the coefficients and a sample of sites, and whiskers the central 95%.
"""

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from experiments import cobrowsing, measures
from experiments.studies.tools import sites
from experiments.studies.tools.lab import Finding, Lab, Length, Tables

draw = sites.draw

RMSE, JOINT = "Held-out RMSE", "paper CDA, one accept"
PRINTED = {
    "Mean of βⱼ": ("0.072 (0.071, 0.075)", "-0.041 (-0.042, -0.038)", "-0.010 (-0.042, -0.037)"),
    "Mean of βⱼ²": ("0.0034 (0.0033, 0.0035)", "0.231 (0.219, 0.244)", "0.232 (0.216, 0.244)"),
    "Mean of τᵢ": ("-0.405 (-0.642, -0.155)", "-1.292 (-2.351, -0.446)", "-1.297 (-2.354, -0.451)"),
    "Mean of τᵢ²": ("1.126 (0.968, 1.339)", "3.608 (0.696, 7.928)", "3.589 (0.678, 8.011)"),
    RMSE: ("33.21", "8.52", "13.18"),
    sites.ESS: ("0.0037 (0.0011, 0.0096)", "0.3348 (0.0279, 0.699)", "0.0173 (0.0065, 0.0655)"),
    "Steps kept": ("200,000", "2,000, of which 1,000 adapt", "20,000"),
    "Seconds per step": ("1.3", "1.3", "56"),
    "Seconds per effective draw": ("346.4", "11.5", "3240.6"),
}
NOTES = {
    "Mean of βⱼ": "Our chains start near the posterior, and DA stays near its start.",
    RMSE: "It depends on the counts' scale, which we chose, and a few large counts decide it. The truth is the error "
    "of the true means.",
    sites.ESS: "Our NUTS is whitened by an approximation to the posterior. Our version of the paper's CDA accepts "
    "each site on its own.",
    "Steps kept": "DA and NUTS run far fewer steps than in the paper, which overstates DA's ESS per step.",
}


class Settings(sites.Settings):
    clients: PositiveInt
    limit: PositiveFloat
    joint: Length


def _quantities(beta: np.ndarray, tau: np.ndarray, held_out: cobrowsing.Traffic) -> dict:
    """`beta` is (..., client) and `tau` is (..., site). The prediction is the mean rate over all leading axes."""
    rates = np.exp(beta @ held_out.X.T + tau).reshape(-1, len(held_out.y))
    means = [(values**power).mean(-1) for values in (beta, tau) for power in (1, 2)]
    return dict(zip(PRINTED, [*means, np.sqrt(np.mean((rates.mean(0) - held_out.y) ** 2))], strict=False))


def measure(settings: Settings, lab: Lab) -> Tables:
    data, parts = cobrowsing.simulate_traffic(settings.sites, settings.clients, lab.seed), []
    model, held_out = cobrowsing.traffic_model(data), cobrowsing.simulate_next_period(data, lab.seed + 1)
    runs = settings.runs(settings.da.of("approximate_nb_da", limit=settings.limit))
    case = {"largest_count": data.y.max(), "limit": settings.limit}
    for label, posterior in lab.posteriors(model, runs, **case):
        beta, tau = posterior["beta"].values[:, :, 1:], sites.effects(posterior)
        parameters = np.dstack([beta, sites.spread(tau, settings.sites_measured)])
        parts.append(sites.summarise(label, _quantities(beta, tau, held_out), parameters))
    lab.run(model, {JOINT: settings.joint.of("paper_cda", accept="joint", adaptation_steps=0)})
    return sites.gather(parts, _quantities(data.coefficients, data.effects, held_out))


def findings(tables: Tables) -> list[Finding]:
    runs = tables["runs"].set_index("label")
    return [
        *sites.findings(tables | {"runs": runs.drop(JOINT).reset_index()}, PRINTED, NOTES),
        Finding(
            "Acceptance of the paper's CDA",
            "not given; one accept for all coordinates",
            measures.listing(runs["acceptance_rate"][["paper CDA", JOINT]].round(2)),
            "With one accept, the errors of all the sites' surrogates add up.",
        ),
        Finding(
            "λ of DA",
            "1,000",
            f"{runs.loc['DA', 'limit']:,.0f}; largest count: {runs.loc['DA', 'largest_count']:,.0f}",
            "A count of λ or more would make the approximate posterior improper.",
        ),
    ]
