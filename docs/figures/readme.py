"""Draw the README's picture from its example's fit: ``python docs/figures/readme.py``."""

from importlib.resources import files
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cdajax
from cdajax.reporting import plots
from cdajax.reporting.binned import bin_events

LABELS = {
    "hour": "one hour later",
    "np.log(distance)": "twice the distance",
    "origin[JFK]": "JFK, not Newark",
    "origin[LGA]": "LaGuardia, not Newark",
}

flights = cdajax.read_table(str(files("cdajax") / "data" / "flights.csv.gz"))
model = cdajax.from_formula("delay_8h ~ hour + np.log(distance) + origin", flights)
result = cdajax.sample(model)
ratios = cdajax.summarize(result).filter(like="odds_ratio").loc[list(LABELS)]
ratios.loc["np.log(distance)"] **= np.log(2)

with plots.plotting():
    figure = Figure((10, 2.5))
    margins = {"left": 0.17, "right": 0.99, "bottom": 0.19, "top": 0.85, "wspace": 0.22}
    left, right = figure.subplots(1, 2, width_ratios=(2, 3), gridspec_kw=margins)
    left.hlines(list(LABELS.values()), ratios["odds_ratio_q2.5"], ratios["odds_ratio_q97.5"])
    left.plot(ratios["odds_ratio"], list(LABELS.values()), "o")
    left.axvline(1, color="0.6", linewidth=0.8, zorder=0)
    left.set(xscale="log", xlabel="odds ratio of an 8-hour delay, with 95% interval", ylim=(3.5, -0.5))
    left.set_xticks([1, 2, 4], ["1", "2", "4"])
    left.minorticks_off()
    plots.draw_bins(right, bin_events(model, result).table)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=150)
