"""Efficiency against the number of chains."""

import textwrap
from itertools import cycle
from typing import Any

import pandas as pd

from cdajax.errors import InputError, printable

_CONVERGED_BELOW = 1.02
_RATES = {"second": "Effective draws per second", "draw": "Effective draws per draw"}
_NEEDED = (
    "label",
    "chains",
    "status",
    "approximate",
    "r_hat",
    *(f"ess_{k}_per_{u}" for k in ("bulk", "tail") for u in _RATES),
)
_MARKERS = "osD^vPX"


def _draw_runs(axes: Any, runs: pd.DataFrame, unit: str, style: dict[str, Any]) -> None:
    rates = runs[[f"ess_bulk_per_{unit}", f"ess_tail_per_{unit}"]].min(axis=1)
    medians = rates.groupby(runs["chains"]).median()
    axes.plot(medians.index, medians.to_numpy(), color=style["color"])
    has_converged = runs["r_hat"] < _CONVERGED_BELOW
    for chosen, face in ((has_converged, style["color"]), (~has_converged, "white")):
        axes.plot(runs["chains"][chosen], rates[chosen], linestyle="none", markerfacecolor=face, zorder=3, **style)


def _legend_text(label: Any, rows: pd.DataFrame) -> str:
    notes = ["approximate"] if rows["approximate"].any() else []
    counts = rows["status"][rows["status"] != "ok"].value_counts()
    notes += [f"{count} of {len(rows)} {status}" for status, count in counts.items()]
    return textwrap.fill(printable(str(label)) + (f" ({', '.join(notes)})" if notes else ""), 32)


def plot_efficiency(table: pd.DataFrame, figure: Any = None) -> Any:
    """Plot effective draws per second and per draw against the number of chains, from the table of `compare`.

    Each run is a point, at the lower of its bulk and tail ESS, and is hollow unless its R-hat is under 1.02. A line
    joins each label's medians over seeds. Runs that were stuck or failed are counted in the legend.

    Parameters
    ----------
    figure
        An empty Matplotlib figure to draw in. By default pyplot makes one.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import cdajax
    >>> table = cdajax.compare(model, ["cda", "nuts"], chains=[4, 64])  # doctest: +SKIP
    >>> cdajax.plot_efficiency(table).savefig("efficiency.png")  # doctest: +SKIP
    """
    from matplotlib.lines import Line2D
    from matplotlib.ticker import LogLocator, NullFormatter

    missing = [name for name in _NEEDED if name not in getattr(table, "columns", ())]
    if missing or table.empty:
        fault = f"has no column {missing[0]!r}" if missing else "has no rows"
        raise InputError(f"`table` {fault}. Give the table that cdajax.compare returned.")
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set(size_inches=(11, 4.2), layout_engine="constrained")
    panels = dict(zip(_RATES, figure.subplots(1, 2), strict=True))

    table, keys = table.reset_index(drop=True), []
    is_shown = (table["status"] == "ok") & (table["ess_bulk_per_draw"] > 0)
    for index, ((label, rows), marker) in enumerate(zip(table.groupby("label", sort=False), cycle(_MARKERS))):
        style: dict[str, Any] = {"color": f"C{index}", "marker": marker, "markersize": 5}
        for unit, axes in panels.items():
            _draw_runs(axes, rows[is_shown[rows.index]], unit, style)
        keys.append((Line2D([], [], **style), _legend_text(label, rows)))
    if (is_shown & ~(table["r_hat"] < _CONVERGED_BELOW)).any():
        hollow = Line2D([], [], color="grey", marker="o", markersize=5, markerfacecolor="white", linestyle="none")
        keys.append((hollow, f"R-hat not under {_CONVERGED_BELOW}"))

    counts = sorted(table["chains"].unique())
    for unit, axes in panels.items():
        axes.set(xlim=(counts[0] / 1.5, counts[-1] * 1.5), xlabel="Chains", ylabel=_RATES[unit])
        if not is_shown.any():
            axes.set_ylim(0.1, 10)
        axes.set(xscale="log", yscale="log")
        axes.set_xticks(counts, [f"{count:,}" for count in counts])
        axes.set_xticks([], minor=True)
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e4 * low else (1,)))
        axes.yaxis.set_major_formatter("{x:,.10g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    legend = figure.legend([key for key, _ in keys], ["-"] * len(keys), loc="outside right upper", frameon=False)
    # Set afterwards, since Matplotlib hides a label that starts with an underscore, and reads dollars as mathematics.
    for text, (_, words) in zip(legend.get_texts(), keys, strict=True):
        text.set(text=words, parse_math=False)
    return figure
