"""``cdajax compare``: a grid of samplers, chain counts and seeds, from a config file."""

import csv
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from pydantic import BeforeValidator, field_validator

import cdajax
from cdajax.commands.config import ConfigPath, Section, read_config
from cdajax.commands.job import Count, Index, ModelOptions, load_model
from cdajax.errors import InputError, printable

_OneOrMore = BeforeValidator(lambda given: given if isinstance(given, list) else [given])
Counts = Annotated[list[Count], _OneOrMore]
Seeds = Annotated[list[Index], _OneOrMore]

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


class Entry(Section):
    """The keywords of `cdajax.sample` for one label. The sampler is the label, unless it is named."""

    sampler: str | None = None
    options: dict[str, Any] | None = None
    chains: Counts | None = None
    seed: Seeds | None = None
    draws: Count | None = None
    warmup: Index | None = None
    keep: list[str] | None = None
    thin: Count | None = None
    dtype: Literal["float64", "float32"] | None = None
    superchains: Count | None = None
    devices: Count | None = None
    row_shards: Count | None = None


class Comparison(ModelOptions):
    """A model, the keywords of `cdajax.compare`, and where to put the results."""

    samplers: dict[str, Entry]
    chains: Counts = [4]
    seeds: Seeds = [0]
    draws: Count = 1000
    warmup: Index | None = None
    reference: str | None = None
    save_draws: bool = False
    out: ConfigPath | None = None

    @field_validator("samplers", mode="before")
    @classmethod
    def _as_tables(cls, given: Any) -> dict[str, Any]:
        from cdajax.comparing.grid import label_entries

        if not isinstance(given, str | list | dict):
            raise InputError(f"It is {given!r}, but it should be a list of names, or a table for each label.")
        if isinstance(given, list):  # where a table's label cannot stand for its sampler
            given = [{"sampler": "auto"} | entry if isinstance(entry, dict) else entry for entry in given]
        entries = label_entries(given)
        return {label: entry if isinstance(entry, dict) else {"sampler": entry} for label, entry in entries.items()}


def format_table(table: Any) -> str:
    """Return the main columns as plain text, then the reason for each row that has one."""
    from cdajax.sampling.diagnostics import one_line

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


def _write(table: Any, folder: Path) -> None:
    from matplotlib.figure import Figure

    from cdajax.reporting.storage import replacing
    from cdajax.reporting.summary import as_spreadsheet_text

    cells = table.map(lambda value: as_spreadsheet_text(value) if isinstance(value, str) else value)
    figure = cdajax.plot_efficiency(table, Figure())
    try:
        with replacing(folder / "compare.csv") as partial:
            cells.to_csv(partial, index=False, quoting=csv.QUOTE_NONNUMERIC)  # some spreadsheets cut cells at a ;
        with replacing(folder / "efficiency.png") as partial:
            figure.savefig(partial, format="png", dpi=150)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error}. Put that right and run again: cells are reused."
        ) from None
    print(printable(f"Wrote {folder / 'compare.csv'} and {folder / 'efficiency.png'}"))


def compare(
    config: Annotated[Path, typer.Argument(help="A TOML file with the model, the samplers, chains and seeds.")],
    out: Annotated[
        Path | None, typer.Option(help="The folder for results. By default the config's `out`, or cdajax-compare.")
    ] = None,
) -> None:
    """Measure samplers side by side, over chain counts and seeds. Run it again to go on after an interruption."""
    study = read_config(config, Comparison)
    folder = out or study.out or Path("cdajax-compare")
    samplers = {
        label: {"sampler": label} | entry.model_dump(exclude_none=True) for label, entry in study.samplers.items()
    }
    keywords = study.model_dump(include={"chains", "seeds", "draws", "warmup", "reference", "save_draws"})
    table = cdajax.compare(load_model(study), samplers, folder=folder / "cells", **keywords)
    print(format_table(table), flush=True)
    _write(table, folder)
    if (table["status"] == "failed").all():
        raise typer.Exit(1)
