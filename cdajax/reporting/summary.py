"""A result as a table, as text and as files."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cdajax.errors import printable
from cdajax.sampling.diagnostics import as_table, convergence

_MOST_PRINTED_LEVELS = 20


def summarize(result: Any) -> pd.DataFrame:
    """Return a row for each parameter: its mean, sd, central 95% interval, effective sample sizes and R-hat."""
    names, draws = as_table(result.posterior)
    low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    pooled = draws.reshape(-1, len(names))
    sd = pooled.std(axis=0, ddof=min(1, len(pooled) - 1), dtype=float)
    table = pd.DataFrame({"mean": pooled.mean(axis=0, dtype=float), "sd": sd, "q2.5": low, "q97.5": high})
    table[["ess_bulk", "ess_tail", "r_hat"]] = convergence(names, draws).to_numpy()
    return table.set_axis(pd.Index(names, name="parameter"))


def format_summary(result: Any, table: pd.DataFrame) -> str:
    """Return the model, its priors, the sampler, the table and the verdict, as plain text."""
    posterior = result.posterior
    about = posterior.attrs
    lines = [f"Model:   {about['formula']}"] if "formula" in about else []
    lines.append(f"Family:  {about['family']}, {about['link']} link")
    lines.append(f"Data:    {about['num_rows']:,} rows, {about['num_events']:,.10g} events")
    lines.append("Priors:  " + about["priors"].replace("\n", "\n         "))
    lines.append(
        f"Sampler: {about['sampler']}" + (f" ({about['sampler_reason']})" if "sampler_reason" in about else "")
    )
    lines.append(
        f"Draws:   {posterior.sizes['chain']} chains of {posterior.sizes['draw']:,}, seed {about['seed']}; "
        f"warm-up and compiling took {about['warmup_time']:.1f} s, sampling {about['sampling_time']:.2f} s"
    )

    levels = sum(values.shape[2] for name, values in posterior.data_vars.items() if name.startswith("u_"))
    shown = table.iloc[: len(table) - levels] if levels > _MOST_PRINTED_LEVELS else table
    formats = {"ess_bulk": "{:.0f}".format, "ess_tail": "{:.0f}".format, "r_hat": "{:.3f}".format}
    with pd.option_context("display.max_colwidth", None):
        lines += ["", shown.to_string(formatters=formats, float_format="{:.4g}".format, index_names=False), ""]
    if len(shown) < len(table):
        lines += [f"The {levels:,} group effects are in summary.csv.", ""]
    problems = [f"Warning: {problem}" for problem in about["problems"].splitlines()]
    lines += problems or ["No problems found: the chains agree, and there are enough effective draws."]
    return printable("\n".join(lines))


def _as_spreadsheet_text(label: str) -> str:
    return f"'{label}" if label.lstrip().startswith(("=", "+", "-", "@")) else label


def _write_whole(path: Path, write: Callable[[str], Any]) -> None:
    """Write beside `path` and then rename, so that a failure leaves an earlier file as it was."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        write(str(partial))
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def save(result: Any, table: pd.DataFrame, folder: Path) -> None:
    """Write ``posterior.nc`` and ``summary.csv``."""
    _write_whole(folder / "posterior.nc", lambda path: result.to_netcdf(path, engine="h5netcdf"))
    _write_whole(folder / "summary.csv", table.rename(index=_as_spreadsheet_text).to_csv)
