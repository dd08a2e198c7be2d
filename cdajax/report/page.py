"""A fit as one web page that needs no other file."""

import os
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

from cdajax.errors import InputError, one_line
from cdajax.inference.results import check_result
from cdajax.inference.saved_fits import without_data
from cdajax.inference.sources import require_data
from cdajax.models import Model
from cdajax.models.observations import takes_trials
from cdajax.report import plots
from cdajax.report.curves import MOST_CURVES, find_curves
from cdajax.report.summary import MOST_SHOWN, column_scales, format_cell, ratio_name, rows_of, summarize, worth_showing
from cdajax.report.verdict import Verdict, counted, describe, judge
from cdajax.runtime.paths import replacing
from cdajax.sampling.diagnostics import LEAST_ESS, WORST_RHAT, as_columns

_MOST_TRACES = 4
_MOST_CHAINS = 4
_MOST_TRACED_DRAWS = 400
_MOST_INTERVAL_DRAWS = 4000
_LEVELS_AT_EACH_END = 5
_SCALES = {"logit": "log odds", "probit": "probit", "cloglog": "log hazard", "log": "log rate"}


def _intervals(model: Model, result: Any, coefficients: pd.DataFrame) -> dict[str, Any] | None:
    """Put the coefficients on one scale, the change over a column's standard deviation, and plot the clearest."""
    if "beta" not in result.posterior.data_vars:
        return None
    steps = column_scales(model)
    slopes = np.flatnonzero((coefficients.index != "Intercept") | (len(coefficients) == 1))
    clarity = (coefficients["mean"].abs() / coefficients["sd"]).to_numpy()
    shown = np.sort(slopes[np.argsort(-clarity[slopes], kind="stable")[:MOST_SHOWN]])
    if model.shrunk is not None:
        shown = worth_showing(model, coefficients)
        shown = shown[np.isin(shown, slopes)][-MOST_SHOWN:]
    draws = result.posterior["beta"].values.reshape(-1, len(steps))
    draws = draws[np.linspace(0, len(draws) - 1, _MOST_INTERVAL_DRAWS).round().astype(int)][:, shown]
    steps = np.array([float(f"{step:.2g}") for step in steps[shown]])
    labels = [
        name if step == 1 else f"{name} (per {step:g})"
        for name, step in zip(coefficients.index[shown], steps, strict=True)
    ]
    scale = _SCALES.get(model.description.link, "linear predictor")
    figure = plots.plot_intervals(
        labels, (draws * steps)[None], scale if labels == ["Intercept"] else f"change in {scale}"
    )
    return {
        "image": plots.as_address(figure),
        "shown": len(shown),
        "count": len(slopes),
        "is_scaled": (steps != 1).any(),
    }


def _curves(model: Model, result: Any) -> list[dict[str, Any]]:
    scale, fields = _SCALES.get(model.description.link, "linear predictor"), model.description.recipe.memory.fields
    return [
        {
            "name": curves.name,
            "image": plots.as_address(plots.plot_curves(curves, f"change in {scale}")),
            "is_smooth": not fields[curves.name].is_group_effect,
            "multiplier": curves.multiplier,
            "left_out": max(len(curves.labels) - MOST_CURVES, 0),
        }
        for curves in find_curves(model, result)
    ]


def _chains(result: Any, parts: dict[str, pd.DataFrame]) -> dict[str, Any] | None:
    """Plot the parameters with the fewest effective draws, and put chains that never moved among those shown."""
    variables = result.posterior.data_vars
    if result.posterior.sizes["draw"] < 2:
        return None
    candidates = []
    for name in variables:
        ess = parts[name][["ess_bulk", "ess_tail"]].min(axis=1).fillna(np.inf).to_numpy()
        # Of many levels, some always look the worst, and would crowd out the coefficients.
        worst = np.argsort(ess, kind="stable")[: 1 if name.startswith("u_") and len(variables) > 1 else _MOST_TRACES]
        candidates += [(ess[entry], name, entry) for entry in worst]
    chosen = sorted(candidates, key=lambda candidate: candidate[0])[:_MOST_TRACES]
    draws = np.stack([as_columns(variables[name].values)[..., entry] for _, name, entry in chosen], axis=-1)
    has_moved = (draws != draws[:, :1]).any(axis=1).all(axis=1)
    stuck, moving = np.flatnonzero(~has_moved), np.flatnonzero(has_moved)
    chains = np.sort(np.concatenate([stuck[:2], moving, stuck[2:]])[:_MOST_CHAINS])
    thin = -(-draws.shape[1] // _MOST_TRACED_DRAWS)
    draws = draws[chains, ::thin]
    figure = plots.plot_chains([parts[name].index[entry] for _, name, entry in chosen], draws, thin)
    return {
        "image": plots.as_address(figure),
        "shown": len(chosen),
        "count": sum(len(parts[name]) for name in variables),
        "chains": len(chains),
        "thin": thin,
        "rank_guide": plots.rank_guide() if draws.shape[1] >= plots.LEAST_RANKED_DRAWS else None,
    }


def _rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a table's entries as text, each with whether it fails its check."""

    def cell(column: str, value: float) -> tuple[str, bool]:
        fails = value > WORST_RHAT if column == "r_hat" else column.startswith("ess") and value < LEAST_ESS
        return format_cell(column, value), bool(fails)

    return [{"name": name, **{column: cell(column, row[column]) for column in table}} for name, row in table.iterrows()]


def _extremes(table: pd.DataFrame) -> pd.DataFrame:
    if len(table) <= 4 * _LEVELS_AT_EACH_END:
        return table
    ordered = table.sort_values("mean", ascending=False)
    return pd.concat([ordered.iloc[:_LEVELS_AT_EACH_END], ordered.iloc[-_LEVELS_AT_EACH_END:]])


def _with_code(sentence: str) -> Markup:
    """Escape a sentence, and set the names between its backticks as code."""
    pieces = sentence.split("`")
    if len(pieces) % 2 == 0:
        return Markup.escape(sentence)
    return Markup().join(Markup("<code>{}</code>").format(text) if i % 2 else text for i, text in enumerate(pieces))


def _render(model: Model, result: Any, table: pd.DataFrame, verdict: Verdict) -> str:
    parts = rows_of(result, table)
    figures: dict[str, Any] = dict.fromkeys(["intervals", "chains", "bins"]) | {"curves": []}
    if verdict.binned is not None:
        with plots.plotting():
            figures["intervals"] = _intervals(model, result, parts["beta"])
            figures["curves"] = _curves(model, result)
            figures["chains"] = _chains(result, parts)
            figures["bins"] = plots.as_address(plots.plot_bins(verdict.binned.table))
    drawn = {f"u_{curve['name']}" for curve in figures["curves"]}
    groups = {name[2:]: part for name, part in parts.items() if name.startswith("u_") and name not in drawn}
    coefficients = parts["beta"].iloc[worth_showing(model, parts["beta"])]
    num_hidden, parts["beta"] = len(parts["beta"]) - len(coefficients), coefficients
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters.update(one_line=one_line, with_code=_with_code, counted=counted)
    template = environment.from_string((files("cdajax.report") / "page.html.jinja").read_text(encoding="utf-8"))
    ratio = ratio_name(result)
    return template.render(
        figures,
        about=result.posterior.attrs,
        description=model.description,
        facts=describe(model, result),
        verdict=verdict,
        is_shrunk=model.shrunk is not None,
        num_hidden=num_hidden,
        num_chains=result.posterior.sizes["chain"],
        unit="trial" if takes_trials(model.description.family, model.family) else "row",
        ratio=ratio if ratio and table[ratio].notna().any() else None,
        estimates=_rows(pd.concat([part for name, part in parts.items() if not name.startswith("u_")])),
        groups=[{"name": name, "count": len(part), "rows": _rows(_extremes(part))} for name, part in groups.items()],
        limits={"r_hat": WORST_RHAT, "ess": LEAST_ESS},
    )


def write_page(model: Model, result: Any, table: pd.DataFrame, verdict: Verdict, path: Path) -> None:
    """Write the page, given the result's summary and verdict."""
    page = _render(model, result, table, verdict)
    with replacing(path) as partial:
        partial.write_text(page, encoding="utf-8")


def write_report(model: Model, result: Any, path: str | os.PathLike[str]) -> None:
    """Write a web page that says whether a fit can be trusted, and what it found.

    The page has a verdict in plain words, the model and its priors, the estimates, traces and ranks, and predicted
    against observed events. It holds its own figures, runs no script and loads nothing.

    Parameters
    ----------
    model
        The model that was fitted. Its own rows give the observed events.
    result
        What `sample` returned for it.
    path
        The file to write, such as ``"report.html"``. An earlier one is replaced only once the new one is whole.

    Examples
    --------
    >>> import cdajax, pathlib, tempfile
    >>> model = cdajax.from_arrays([[1, 0], [1, 1]], [12, 30], family="binomial", trials=[1e6, 1e6])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cdajax.write_report(model, cdajax.sample(model, progress=False), f"{folder}/report.html")
    ...     "No problems found" in pathlib.Path(folder, "report.html").read_text(encoding="utf-8")
    True
    """
    require_data(model, "Build the model again from its data, and pass that.")
    saved = without_data(model)
    check_result(result, saved.recipe, saved.facts)
    if not isinstance(path, str | os.PathLike) or Path(path).expanduser().is_dir():
        raise InputError(f"`path` is {path!r}, but it must name a file, such as 'report.html'.")
    table = summarize(result)
    write_page(model, result, table, judge(model, result, table), Path(path).expanduser())
