"""What the two co-browsing studies measure: summaries over the sites, and how every site mixes."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import NonNegativeInt, PositiveInt

from experiments.measures import autocorrelation, ess, listing, number
from experiments.studies.tools import figures
from experiments.studies.tools.lab import Finding, Length, Run, Section, Tables, beside

ESS = "ESS per step"
_BOX = {"whislo": 0.025, "q1": 0.25, "med": 0.5, "q3": 0.75, "whishi": 0.975}


class Settings(Section):
    sites: PositiveInt
    sites_measured: PositiveInt
    adaptation_steps: NonNegativeInt
    da: Length
    cda: Length
    default: Length
    nuts: Length

    def runs(self, da: Run) -> dict[str, Run]:
        cda = self.cda.of("paper_cda", adaptation_steps=self.adaptation_steps)
        return {"DA": da, "paper CDA": cda} | beside(self.default, self.nuts)


def effects(posterior: xr.Dataset) -> np.ndarray:
    """Return the paper's site effects, which include the intercept, as (chain, draw, site)."""
    return posterior["beta"].values[:, :, :1] + posterior["u_site"].values


def spread(sites: np.ndarray, count: int) -> np.ndarray:
    """Take `count` evenly spaced sites. They were simulated independently, so these are a random sample."""
    return sites[:, :, np.unique(np.linspace(0, sites.shape[2] - 1, count).astype(int))]


def summarise(label: str, quantities: Mapping[str, np.ndarray], parameters: np.ndarray) -> Tables:
    """Give the mean and the central 95% of each quantity, and of the ESS of `parameters`, and their box plots."""
    everything = {**quantities, ESS: ess(parameters) / (parameters.shape[0] * parameters.shape[1])}
    rows = [(label, name, np.mean(x), *np.quantile(x, [0.025, 0.975])) for name, x in everything.items()]
    boxes = pd.DataFrame(np.quantile(autocorrelation(parameters), list(_BOX.values()), axis=1).T, columns=_BOX)
    return {
        "estimates": pd.DataFrame(rows, columns=["label", "quantity", "mean", "low", "high"]),
        "autocorrelation": boxes.rename_axis("lag").reset_index().assign(label=label),
    }


def gather(parts: Sequence[Tables], truth: Mapping[str, float]) -> Tables:
    tables = {name: pd.concat([part[name] for part in parts]) for name in parts[0]}
    return tables | {"estimates": tables["estimates"].assign(truth=lambda table: table["quantity"].map(truth))}


def draw(tables: Tables) -> figures.Figure:
    by_label = tables["autocorrelation"].groupby("label", sort=False)
    figure, axes = figures.panels(len(by_label), sharey=True)
    palette = figures.colours(tables["autocorrelation"]["label"])
    for axis, (label, boxes) in zip(axes, by_label, strict=True):
        style = {"color": palette[label], "linewidth": 0.7}
        parts = {"boxprops": style, "whiskerprops": style, "medianprops": {"color": "black"}}
        records = boxes[list(_BOX)].to_dict("records")
        axis.bxp(records, boxes["lag"], showfliers=False, showcaps=False, manage_ticks=False, widths=0.7, **parts)
        axis.set(title=label, xlabel="lag")
    axes[0].set_ylabel("autocorrelation")
    return figure


def findings(tables: Tables, printed: Mapping[str, Sequence[str]], notes: Mapping[str, str]) -> list[Finding]:
    """Set our table beside the paper's. `printed` holds each quantity's entries for its DA, CDA and HMC."""
    runs, estimates = tables["runs"].set_index("label"), tables["estimates"]
    seconds = runs["sampling_seconds"] / (runs["chains"] * runs["draws"])
    per_step = estimates[estimates["quantity"] == ESS].set_index("label")["mean"]
    ours = {"Steps kept": runs["chains"] * runs["draws"], "Seconds per step": seconds}
    ours["Seconds per effective draw"] = (seconds[per_step.index] / per_step).dropna()
    texts = {quantity: listing(values) for quantity, values in ours.items()}
    for quantity, rows in estimates.groupby("quantity"):
        digits, entries = 2 if quantity == ESS else 4, []
        for row in rows.itertuples():
            interval = f" ({number(row.low, digits)}, {number(row.high, digits)})" if row.low < row.high else ""
            entries.append(f"{row.label}: {number(row.mean, digits)}{interval}")
        texts[quantity] = "; ".join(entries + [f"truth: {number(value, 4)}" for value in rows["truth"].dropna()[:1]])
    table = [
        Finding(quantity, "DA: {}; CDA: {}; HMC: {}".format(*entries), texts[quantity], notes.get(quantity, ""))
        for quantity, entries in printed.items()
    ]
    worst = "Of the coefficients and the sites' standard deviation."
    return [
        *table,
        Finding("Lowest ESS per step", "not given", listing(runs["ess_bulk_per_draw"], 2), worst),
        Finding("Highest R-hat", "not given", listing(runs["r_hat"]), "Well above 1, a run is too short."),
    ]
