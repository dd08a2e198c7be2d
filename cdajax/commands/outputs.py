"""What a finished fit prints and writes."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cdajax.errors import one_line
from cdajax.inference.saved_fits import save
from cdajax.models import Model
from cdajax.report.summary import format_cell, ratio_name, rows_of, summarize, worth_showing, write_csv
from cdajax.report.verdict import Verdict, describe, judge

_MOST_PRINTED_LEVELS = 20


def format_summary(model: Model, result: Any, table: pd.DataFrame, verdict: Verdict) -> str:
    """Return the model, its priors, the sampler, the table and the verdict, as plain text."""
    lines = [f"{name + ':':9}{text}" for name, text in describe(model, result).items()]
    priors = [f"{one_line(name)} ~ {text}" for name, text in model.description.priors]
    lines += ["Priors:  " + "\n         ".join(priors), ""]

    parts, coefficients = rows_of(result, table), len(model.names)
    levels = sum(len(part) for name, part in parts.items() if name.startswith("u_"))
    levels *= levels > _MOST_PRINTED_LEVELS
    largest = worth_showing(model, parts["beta"])
    shown = table.iloc[np.append(largest, np.arange(coefficients, len(table) - levels))]
    cells = pd.DataFrame({column: shown[column].map(partial(format_cell, column)) for column in shown})
    if ratio := ratio_name(result):
        low, high = cells.pop(f"{ratio}_q2.5"), cells.pop(f"{ratio}_q97.5")
        ratios = cells.pop(ratio).to_numpy()
        if any(ratios):
            cells[f"{ratio} (95%)"] = [mid and f"{mid} ({a}, {b})" for mid, a, b in zip(ratios, low, high, strict=True)]
    with pd.option_context("display.max_colwidth", None):
        lines += [*map(str.rstrip, cells.rename(index=one_line).to_string(index_names=False).split("\n")), ""]
    if len(largest) < coefficients:
        lines += [f"The {coefficients - len(largest):,} smaller coefficients are in summary.csv.", ""]
    if levels:
        lines += [f"The {levels:,} group effects are in summary.csv.", ""]

    lines.append(verdict.headline)
    for kind, sentences in {"Warning": verdict.problems, "Caution": verdict.cautions, "Note": verdict.notes}.items():
        lines += [f"{kind}: {one_line(sentence)}" for sentence in sentences]
    return "\n".join(lines)


def _write_page(model: Model, result: Any, table: pd.DataFrame, verdict: Verdict, path: Path) -> bool:
    """Write the report, or say why not: a figure that cannot be drawn must not fail a fit that is saved."""
    try:
        from cdajax.report.page import write_page

        write_page(model, result, table, verdict, path)
    except Exception as error:
        if path.is_file():
            path.unlink()  # it describes an earlier fit
        warnings.warn(f"The draws and the summary are saved, but {path.name} is not: {error!r}", stacklevel=1)
        return False
    return True


def write_outputs(model: Model, result: Any, folder: Path) -> None:
    """Write ``posterior.nc`` and ``summary.csv``, print the summary, and write ``report.html``, in that order."""
    table = None
    try:
        save(model, result, folder)
        table = summarize(result)
        write_csv(table, folder / "summary.csv")
    finally:  # with a full disk, the screen is all that is left of the fit
        table = summarize(result) if table is None else table
        verdict = judge(model, result, table)
        print(format_summary(model, result, table, verdict), flush=True)
    has_page = _write_page(model, result, table, verdict, folder / "report.html")
    print(
        f"Wrote posterior.nc{', summary.csv and report.html' if has_page else ' and summary.csv'} in {one_line(folder)}"
    )
