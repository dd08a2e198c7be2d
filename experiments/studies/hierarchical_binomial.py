"""Hierarchical binomial

The co-browsing data are not public, so these are simulated from the paper's estimates, with visits of our choosing.
Boxes show the quartiles over a sample of sites, and whiskers the central 95%.
"""

import numpy as np
import pandas as pd

from experiments import cobrowsing, measures
from experiments.studies.tools import sites
from experiments.studies.tools.lab import Finding, Lab, Tables

Settings, draw = sites.Settings, sites.draw

PRINTED = {
    "Mean of θᵢ": ("-10.03 (-10.16, -9.87)", "-12.05 (-12.09, -12.02)", "-12.06 (-12.09, -12.01)"),
    "Mean of θᵢ²": ("102.25 (98.92, 105.23)", "153.04 (152.06, 154.05)", "153.17 (152.02, 154.29)"),
    "θ₀": ("-10.03 (-10.17, -9.87)", "-12.05 (-12.09, -12.01)", "-12.06 (-12.10, -12.01)"),
    "σ²": ("1.60 (1.36, 1.82)", "7.70 (7.49, 7.88)", "7.71 (7.51, 7.91)"),
    sites.ESS: ("0.0085 (0.0013, 0.0188)", "0.5013 (0.1101, 1.0084)", "0.8404 (0.5149, 1.2470)"),
    "Steps kept": ("100,000", "2,000", "2,000"),
    "Seconds per step": ("1.2", "1.2", "6"),
    "Seconds per effective draw": ("140.4", "0.48", "1.3"),
}
NOTES = {
    "Mean of θᵢ": "Our chains start from an approximation to the posterior. A DA chain barely leaves its start, so its "
    "estimates reflect that start, here and presumably in the paper.",
    sites.ESS: "The mean and central 95% over sites. Ours is ArviZ's bulk ESS, and the paper's is from coda.",
    "Steps kept": "DA runs far fewer steps than in the paper, which overstates its ESS per step.",
    "Seconds per effective draw": "The paper's entries for CDA and HMC are not its seconds per step divided by its ESS "
    "per step, which would be 2.4 and 7.1.",
}


def _quantities(theta: np.ndarray, mean: np.ndarray | float, variance: np.ndarray | float) -> dict:
    return {"Mean of θᵢ": theta.mean(-1), "Mean of θᵢ²": (theta**2).mean(-1), "θ₀": mean, "σ²": variance}


def measure(settings: sites.Settings, lab: Lab) -> Tables:
    data, parts = cobrowsing.simulate_rates(settings.sites, lab.seed), []
    runs = settings.runs(settings.da.of("da"))
    events = pd.cut(data.y, [-1, 0, 9, 99, 999, np.inf], labels=["0", "1-9", "10-99", "100-999", "1000+"])
    for label, posterior in lab.posteriors(cobrowsing.rates_model(data), runs):
        theta = sites.effects(posterior)
        quantities = _quantities(theta, posterior["beta"].values, posterior["sd_site"].values ** 2)
        stuck = pd.Series(measures.is_stuck(theta)).groupby(events, observed=True).agg(sites="size", stuck="sum")
        parts.append(sites.summarise(label, quantities, sites.spread(theta, settings.sites_measured)))
        parts[-1]["stuck"] = stuck.rename_axis("events").reset_index().assign(label=label)
    return sites.gather(parts, _quantities(data.log_odds, data.mean, data.variance))


def findings(tables: Tables) -> list[Finding]:
    rate = tables["runs"].set_index("label").loc["paper CDA", "acceptance_rate"]
    stuck = tables["stuck"].groupby("label", sort=False)["stuck"].sum()
    why = "The paper's rule misses the likelihood's slope, by more standard deviations the more events a site has."
    return [
        *sites.findings(tables, PRINTED, NOTES),
        Finding("Mean acceptance of the paper's CDA", "0.9", f"{rate:.2f}"),
        Finding("Sites that never moved", "not given", measures.listing(stuck), why),
    ]
