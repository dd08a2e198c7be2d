"""Running samplers for a study, all through `cdajax.compare`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

import cdajax
from experiments.studies.tools.settings import Length

Tables = dict[str, pd.DataFrame]


class Finding(NamedTuple):
    """One quantity as the paper gives it and as we measured it, with what a reader needs to compare the two."""

    quantity: str
    paper: str
    ours: str
    note: str = ""


class Run(NamedTuple):
    """A sampler's name, how long it runs, and its options."""

    sampler: str
    length: Length
    options: Mapping[str, Any] = {}


def beside(default: Length, nuts: Length | None) -> dict[str, Run]:
    """Return the two samplers that a study sets beside the paper's."""
    return {"default": Run("auto", default)} | ({} if nuts is None else {"NUTS": Run("nuts", nuts)})


@dataclass
class Lab:
    """A study's seed and its folder of finished cells. It gathers every cell's row, for the table ``runs``."""

    seed: int
    folder: Path
    rows: list[pd.DataFrame] = field(default_factory=list)

    def run(self, model: Any, runs: Mapping[str, Run], seeds: int = 1, save_draws: bool = False, **case: Any) -> Any:
        """Run each sampler from `seeds` seeds, and return their rows, with a column for each keyword in `case`."""
        tables = []
        for label, (sampler, length, options) in runs.items():
            table = cdajax.compare(
                model,
                {label: {"sampler": sampler, "options": dict(options)}},
                seeds=list(range(self.seed, self.seed + seeds)),
                folder=self.folder,
                save_draws=save_draws,
                **length.model_dump(),
            )
            for reason in table.loc[table["status"] == "failed", "reason"]:
                raise cdajax.InputError(f"{label} failed: {reason}")
            tables.append(table.assign(ess_per_1000=1000 * table["ess_bulk_per_draw"], **case))
        self.rows.append(pd.concat(tables, ignore_index=True))
        return self.rows[-1]

    def posteriors(self, model: Any, runs: Mapping[str, Run], **case: Any) -> Iterator[tuple[str, xr.Dataset]]:
        """Run each sampler, and yield its label and its draws, holding one sampler's in memory at a time."""
        for row in self.run(model, runs, save_draws=True, **case).itertuples():
            yield row.label, xr.load_dataset(row.draws_file, group="posterior")

    def table(self) -> pd.DataFrame:
        return pd.concat(self.rows, ignore_index=True).drop(columns="draws_file", errors="ignore")
