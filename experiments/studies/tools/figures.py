"""Figures, with one colour for each sampler across the studies."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

_COLOURS = {
    "DA": "#d55e00",
    "paper CDA": "#0072b2",
    "default": "#009e73",
    "NUTS": "#555555",
    "PX-DA": "#e69f00",
    "Metropolis": "#cc79a7",
    "subsampled DA": "#d55e00",
    "subsampled CDA": "#0072b2",
    "subsampled CDA at the mode": "#56b4e9",
    "paper rule": "#0072b2",
    "matched rule": "#cc79a7",
}
_OTHERS = ("#e69f00", "#56b4e9", "#882255", "#332288", "#999933")


def colours(labels: Any) -> dict[str, str]:
    others = [label for label in dict.fromkeys(labels) if label not in _COLOURS]
    return _COLOURS | {label: _OTHERS[index % len(_OTHERS)] for index, label in enumerate(others)}


def panels(columns: int, rows: int = 1, height: float = 3.2, **sharing: Any) -> tuple[Figure, Any]:
    """Return a figure of the page's width, and its axes as a flat array."""
    figure = Figure(figsize=(10, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing).ravel()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def lines(axis: Any, table: pd.DataFrame, x: str, y: str, marker: str = "", **settings: Any) -> None:
    """Draw a line for each label. Where an `x` has several rows, draw their median, and a band over their range."""
    palette = colours(table["label"])
    for label, rows in table.groupby("label", sort=False):
        values = rows.groupby(x)[y].agg(["min", "median", "max"])
        axis.plot(values["median"], color=palette[label], label=label, marker=marker, markersize=4)
        if len(values) < len(rows):
            axis.fill_between(values.index, values["min"], values["max"], color=palette[label], alpha=0.15, lw=0)
    axis.set(**{"xlabel": x, "ylabel": y} | settings)


def legend(figure: Figure) -> Figure:
    """Put one legend for all panels beneath them."""
    entries = {text: line for axis in figure.axes for line, text in zip(*axis.get_legend_handles_labels(), strict=True)}
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=8, frameon=False, fontsize=9)
    return figure
