"""The report's figures, under either generation of ArviZ.

ArviZ is given numbers for names, and axes of ours to draw on. So no label is read as markup, and no window opens.
"""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cdajax.errors import one_line
from cdajax.report.curves import Curves
from cdajax.sampling.result import import_arviz, is_old_arviz

LEAST_RANKED_DRAWS = 40
_WIDTH = 9.0
_LONGEST_LABEL = 44
_COLORS = ["#2166ac", "#e08214", "#1b9e77", "#984ea3"]
_STYLE: Any = {
    "text.parse_math": False,
    "svg.fonttype": "none",  # the browser draws the text, in any script that it has a font for
    "svg.hashsalt": "cdajax",
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Arial", "Helvetica"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "axes.prop_cycle": f"cycler(color={_COLORS})",
}


@contextmanager
def plotting() -> Iterator[None]:
    """Set the report's style in place of the caller's, and hush what ArviZ says of draws that the verdict covers."""
    import_arviz()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings(action="ignore"):
        yield


def as_address(figure: Figure) -> str:
    """Return a figure as the `src` of an image, in which a browser runs nothing."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _short(label: str, most: int = _LONGEST_LABEL) -> str:
    label = one_line(label)
    return label if len(label) <= most else f"{label[: most // 2 - 1]}…{label[-most // 2 :]}"


def _figure(height: float, left: float, top: float = 0.15) -> Figure:
    """Margins are in inches, and fixed: a layout engine would take longer than the plots."""
    figure = Figure((_WIDTH, height))
    figure.subplots_adjust(left=left / _WIDTH, right=0.98, top=1 - top / height, bottom=0.5 / height)
    return figure


def _dataset(draws: np.ndarray) -> xr.Dataset:
    dims = ("chain", "draw", "parameter")
    return xr.Dataset({"x": (dims, draws.astype(float))}, dict(zip(dims, map(np.arange, draws.shape), strict=True)))


def _collection(data: xr.Dataset, dim: str, labels: Any, axes: Any, **aesthetics: Any) -> Any:
    """Return what ArviZ 1.x draws on: one of `axes` for each of the `labels` of `dim`."""
    targets = xr.Dataset({"plot": (dim, np.array(axes, object))}, {dim: labels})
    return import_arviz().PlotCollection(data, xr.DataTree(targets), backend="matplotlib", **aesthetics)


def plot_intervals(labels: list[str], draws: np.ndarray, axis_label: str) -> Figure:
    """Plot the median, the middle half and the shortest 95% interval of each parameter of (chain, draw, parameter)."""
    arviz, data, labels = import_arviz(), _dataset(draws), [_short(label) for label in labels]
    figure = _figure(0.8 + 0.26 * len(labels), 0.3 + 0.08 * max(map(len, labels)))
    axes = figure.subplots()
    if is_old_arviz():
        arviz.plot_forest(data, combined=True, hdi_prob=0.95, ax=axes, textsize=9, backend="matplotlib", show=False)
        places = np.sort(axes.get_yticks())[::-1]
        axes.set_title("")
    else:
        places = np.arange(len(labels))[::-1]
        targets = [Figure().subplots(), axes]
        collection = _collection(data, "column", ["labels", "forest"], targets, aes={"y": ["parameter"]}, y=places)
        arviz.plot_forest(
            data,
            plot_collection=collection,
            combined=True,
            labels=[],
            point_estimate="median",
            ci_kind="hdi",
            ci_probs=(0.5, 0.95),
            stats={"trunk": data.azstats.eti(prob=0.5, dim=["chain", "draw"])},
            visuals={"remove_axis": False, "ticklabels": False, "twig": {"width": 1.5}, "trunk": {"width": 3.5}},
        )
    margin = 0.6 * (places[0] - places[1] if len(places) > 1 else 1)
    axes.set_yticks(places, labels)
    axes.set(xlabel=axis_label, ylim=(places[-1] - margin, places[0] + margin))
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    return figure


def _draw_traces(data: xr.Dataset, axes: np.ndarray) -> None:
    arviz, line = import_arviz(), {"linewidth": 0.6, "alpha": 0.7}
    if is_old_arviz():
        unseen = Figure().subplots()  # it always draws densities too
        pairs = np.array([[unseen, target] for target in axes])
        options = {"compact": False, "combined": True, "divergences": None, "trace_kwargs": line}
        arviz.plot_trace(data, axes=pairs, backend="matplotlib", show=False, **options)
    else:
        collection = _collection(data, "parameter", data["parameter"], axes, aes={"color": ["chain"]})
        hidden = dict.fromkeys(["title", "xlabel", "ticklabels", "divergence"], False)
        arviz.plot_trace(
            xr.DataTree.from_dict({"posterior": data}), plot_collection=collection, visuals={"trace": line, **hidden}
        )


def _draw_ranks(data: xr.Dataset, axes: np.ndarray) -> None:
    arviz = import_arviz()
    if is_old_arviz():
        arviz.plot_rank(
            data, ax=axes, bins=10, labels=False, backend="matplotlib", show=False, ref_line_kwargs={"linewidth": 0.6}
        )
    else:
        collection = _collection(data, "parameter", data["parameter"], axes, aes={"color": ["chain"]})
        hidden = dict.fromkeys(["title", "xlabel"], False)
        arviz.plot_rank(data, plot_collection=collection, visuals={"ecdf_lines": {"linewidth": 1}, **hidden})
        for target in axes:  # its test does not allow for our showing the worst parameters
            for mark in [*target.texts, *target.collections]:
                mark.remove()
            target.axhline(0, color="0.6", linewidth=0.8, zorder=0)


def rank_guide() -> str:
    """Say how to read the rank plot that the installed ArviZ draws."""
    if is_old_arviz():
        return "each chain's histogram of ranks should be level with its dashed line"
    return "each chain's line, the gap between its ranks and evenly spread ones, should wander near zero"


def plot_chains(labels: list[str], draws: np.ndarray, thin: int) -> Figure:
    """Plot the traces of (chain, draw, parameter), every `thin`-th draw of a run, and, if enough, their ranks."""
    is_ranked = draws.shape[1] >= LEAST_RANKED_DRAWS
    figure = _figure(0.5 + 1.35 * len(labels), 0.75, top=0.3)
    axes = figure.subplots(len(labels), 1 + is_ranked, squeeze=False, gridspec_kw={"hspace": 0.35, "wspace": 0.14})
    _draw_traces(_dataset(draws).assign_coords(draw=np.arange(draws.shape[1]) * thin), axes[:, 0])
    if is_ranked:
        half = draws.shape[1] // 2
        chains = draws if len(draws) > 1 else np.concatenate([draws[:, :half], draws[:, -half:]])
        _draw_ranks(_dataset(chains), axes[:, 1])
        axes[-1, 1].set_xlabel("rank among all draws shown")
    for chain, parameter in np.argwhere((draws == draws[:, :1]).all(axis=1)):  # a thin flat line would be hidden
        axes[parameter, 0].axhline(draws[chain, 0, parameter], color=_COLORS[chain], linewidth=2.5, zorder=3)
    for label, row in zip(labels, axes, strict=True):
        row[0].set_title("")
        row[0].set_title(_short(label, 90), loc="left", y=1)
        row[0].tick_params(labelsize=8)
        row[0].locator_params(nbins=4)
    for target in axes[:-1].flat:
        target.set_xticks([])
    axes[-1, 0].set_xlabel("draw")
    return figure


def draw_bins(axes: Axes, table: pd.DataFrame) -> None:
    """Draw the table of `cdajax.report.bins.bin_events`."""
    places = np.arange(len(table)) + 1
    axes.vlines(places, table["low"], table["high"], color="#b9d3ea", linewidth=16, label="95% predictive interval")
    axes.plot(places, table["predicted"], "_", markersize=16, markeredgewidth=2, color=_COLORS[0], label="predicted")
    axes.plot(places, table["observed"], "o", color="black", markersize=5, label="observed", clip_on=False)
    missed = table["is_surprising"].to_numpy()
    axes.plot(places[missed], table["observed"][missed], "o", color="#c0392b", markersize=8, clip_on=False)
    axes.set(xticks=places, xlim=(0.4, len(table) + 0.6), xlabel="bin, from low risk to high", ylabel="events")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], 0))
    axes.locator_params(axis="y", integer=True, nbins=6)
    axes.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1), handlelength=1.5)


def plot_bins(table: pd.DataFrame) -> Figure:
    figure = _figure(3.2, 0.85, top=0.4)
    draw_bins(figure.subplots(), table)
    return figure


def plot_curves(curves: Curves, axis_label: str) -> Figure:
    figure, points, axis = _figure(3.0, 0.8), pd.Index(curves.points), _short(curves.axis)
    axes, colors = figure.subplots(), [*_COLORS, "#b2182b", "#666666"]
    if points.dtype.kind == "m":
        points, axis = points / pd.Timedelta(days=1), f"{axis}, in days"
    elif points.dtype.kind not in "iufM":
        ticks = np.arange(0, len(points), -(-len(points) // 8))
        axes.set_xticks(ticks, [_short(str(points[tick]), 14) for tick in ticks])
        points = pd.RangeIndex(len(points))
    for (low, middle, high), color in zip(curves.bands, colors, strict=False):
        axes.fill_between(points, low, high, color=color, alpha=0.2, linewidth=0)
        axes.plot(points, middle, color=color, linewidth=1.2)
    if curves.labels != [None]:
        axes.legend(axes.lines, [_short(str(label), 24) for label in curves.labels[: len(axes.lines)]], frameon=False)
    axes.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    axes.set(xlabel=axis, ylabel=axis_label)
    return figure
