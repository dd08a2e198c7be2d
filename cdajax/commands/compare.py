"""``cdajax compare``: a grid of samplers, chain counts and seeds, from a config file."""

import csv
from pathlib import Path
from typing import Annotated, Any

import typer

import cdajax
from cdajax.errors import as_spreadsheet_text, one_line, printable
from cdajax.runtime.paths import replacing

# The columns that are printed, with their headings and formats.
_SHOWN = {
    "chains": ("chains", "{:,}"),
    "seed": ("seed", "{}"),
    "status": ("status", "{}"),
    "ess_bulk_per_second": ("bulk ESS/s", "{:,.0f}"),
    "ess_tail_per_second": ("tail ESS/s", "{:,.0f}"),
    "ess_bulk_per_draw": ("bulk ESS/draw", "{:.3g}"),
    "r_hat": ("R-hat", "{:.3f}"),
    "nested_r_hat": ("nested", "{:.3f}"),
    "acceptance_rate": ("accepted", "{:.2f}"),
    "disagreement": ("disagreement", "{:.1f}"),
}


def format_table(table: Any) -> str:
    """Return the main columns as plain text, then the reason for each row that has one."""
    labels = table["label"].map(one_line)
    shown = (labels + table["approximate"].map({True: " (approximate)", False: ""})).to_frame("label")
    for column, (heading, style) in _SHOWN.items():
        if table[column].notna().any():
            shown[heading] = table[column].map(style.format).where(table[column].notna(), "-")
    notes = [
        printable(f"{label}, {row.chains:,} chains, seed {row.seed}: {row.reason}")
        for label, row in zip(labels, table.itertuples(), strict=True)
        if row.reason
    ]
    return "\n".join([shown.to_string(index=False), *notes])


def write_comparison(table: Any, folder: Path) -> None:
    from matplotlib.figure import Figure

    cells = table.map(lambda value: as_spreadsheet_text(value) if isinstance(value, str) else value)
    figure = cdajax.plot_efficiency(table, Figure())
    with replacing(folder / "compare.csv", makes_folder=True) as partial:
        cells.to_csv(partial, index=False, quoting=csv.QUOTE_NONNUMERIC)  # some spreadsheets cut cells at a ;
    with replacing(folder / "efficiency.png") as partial:
        figure.savefig(partial, format="png", dpi=150)
    print(printable(f"Wrote {folder / 'compare.csv'} and {folder / 'efficiency.png'}"))


def compare(
    config: Annotated[Path, typer.Argument(help="A TOML file with the model, the samplers, chains and seeds.")],
    out: Annotated[
        Path | None, typer.Option(help="The folder for results. By default the config's `out`, or cdajax-compare.")
    ] = None,
) -> None:
    """Measure samplers side by side, over chain counts and seeds. Run it again to go on after an interruption."""
    from cdajax.commands.config import read_config
    from cdajax.commands.job import Comparison, load_model

    study = read_config(config, Comparison)
    folder = out or study.out or Path("cdajax-compare")
    samplers = {
        label: {"sampler": label} | entry.model_dump(exclude_unset=True) for label, entry in study.samplers.items()
    }
    keywords = study.model_dump(include={"chains", "seeds", "draws", "warmup", "reference", "save_draws"})
    table = cdajax.compare(load_model(study), samplers, folder=folder / "cells", **keywords)
    print(format_table(table), flush=True)
    write_comparison(table, folder)
    if (table["status"] == "failed").all():
        raise typer.Exit(1)
