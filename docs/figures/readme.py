"""Draw the README's picture from its example's fit: ``python docs/figures/readme.py``."""

from importlib.resources import files
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

import cdajax

LABELS = {
    "hour": "one hour later",
    "np.log(distance)": "twice the distance",
    "origin[JFK]": "JFK, not Newark",
    "origin[LGA]": "LaGuardia, not Newark",
}
BLUE, PALE_BLUE = "#2166ac", "#b9d3ea"
BINS, REPLICATES = 8, 50

flights = cdajax.read_table(str(files("cdajax") / "data" / "flights.csv.gz"))
model = cdajax.from_formula("delay_8h ~ hour + np.log(distance) + origin", flights)
result = cdajax.sample(model)
ratios = cdajax.summarize(result).filter(like="odds_ratio").loc[list(LABELS)]
ratios.loc["np.log(distance)"] **= np.log(2)

# Flights with the same predictors share a risk. They are cut into bins that expect about equally many delays.
alike = flights.groupby(["hour", "distance", "origin"], observed=True)["delay_8h"].agg(["size", "sum"]).reset_index()
counts = alike["size"].to_numpy()
expected = counts * cdajax.predict(model, result, alike, draws=100).values.reshape(-1, len(alike))
mean = expected.mean(axis=0)
order = np.argsort(mean / counts)
starts = np.searchsorted(mean[order].cumsum(), mean.sum() * np.arange(BINS) / BINS)
sizes, observed, predicted = (
    np.add.reduceat(values[..., order], starts, axis=-1) for values in (counts, alike["sum"].to_numpy(), expected)
)
simulated = np.random.default_rng(0).binomial(sizes, predicted / sizes, (REPLICATES, *predicted.shape))
low, high = np.quantile(simulated, [0.025, 0.975], axis=(0, 1), method="inverted_cdf")

with matplotlib.style.context(["default", {"font.size": 9}]):
    figure = Figure((10, 2.5))
    margins = {"left": 0.17, "right": 0.99, "bottom": 0.19, "top": 0.85, "wspace": 0.22}
    left, right = figure.subplots(1, 2, width_ratios=(2, 3), gridspec_kw=margins)
    left.hlines(list(LABELS.values()), ratios["odds_ratio_q2.5"], ratios["odds_ratio_q97.5"], color=BLUE)
    left.plot(ratios["odds_ratio"], list(LABELS.values()), "o", color=BLUE)
    left.axvline(1, color="0.6", linewidth=0.8, zorder=0)
    left.set(xscale="log", xlabel="odds ratio of an 8-hour delay, with 95% interval", ylim=(3.5, -0.5))
    left.set_xticks([1, 2, 4], ["1", "2", "4"])
    left.minorticks_off()

    bins = np.arange(1, BINS + 1)
    right.bar(bins, high - low, 0.35, bottom=low, color=PALE_BLUE, label="95% predictive interval")
    right.hlines(predicted.mean(axis=0), bins - 0.175, bins + 0.175, color=BLUE, linewidth=2, label="predicted")
    right.scatter(bins, observed, 25, "black", zorder=3, label="observed")
    right.set(xlabel="bin, from low risk to high", ylabel="events", xticks=bins, ylim=(0, None))
    right.set_yticks(np.arange(0, high.max() + 1, 5))
    right.legend(loc=(0, 1.03), ncols=3, frameon=False)
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=150)
