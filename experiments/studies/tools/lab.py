"""Running samplers for a study, all through `cdajax.compare`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import pandas as pd
import xarray as xr
from pydantic import Field, PositiveInt

import cdajax
from experiments.config import Section

Counts = Annotated[list[PositiveInt], Field(min_length=1)]
Run = dict[str, Any]
Tables = dict[str, pd.DataFrame]


class Finding(NamedTuple):
    """One quantity as the paper gives it and as we measured it, with what a reader needs to compare the two."""

    quantity: str
    paper: str
    ours: str
    note: str = ""


class Length(Section):
    """How long a sampler runs. `draws` is per chain, and `warmup` is the sampler's own if left out."""

    chains: PositiveInt
    draws: int = Field(ge=50)
    warmup: int | None = Field(None, ge=0)

    def of(self, sampler: str, **options: Any) -> Run:
        """Return a run of this length, as an entry for `cdajax.compare`."""
        return self.model_dump() | {"sampler": sampler, "options": options}


def beside(default: Length, nuts: Length | None) -> dict[str, Run]:
    """Return the two samplers that a study sets beside the paper's."""
    return {"default": default.of("auto")} | ({} if nuts is None else {"NUTS": nuts.of("nuts")})


@dataclass
class Lab:
    """A study's seed and its folder of finished cells. It gathers every cell's row, for the table ``runs``."""

    seed: int
    folder: Path
    rows: list[pd.DataFrame] = field(default_factory=list)

    def run(self, model: Any, runs: Mapping[str, Run], seeds: int = 1, save_draws: bool = False, **case: Any) -> Any:
        """Run each sampler from `seeds` seeds, and return their rows, with a column for each keyword in `case`."""
        each_seed = list(range(self.seed, self.seed + seeds))
        table = cdajax.compare(model, runs, seeds=each_seed, folder=self.folder, save_draws=save_draws)
        for row in table[table["status"] == "failed"].itertuples():
            raise cdajax.InputError(f"{row.label} failed: {row.reason}")
        self.rows.append(table.assign(ess_per_1000=1000 * table["ess_bulk_per_draw"], **case))
        return self.rows[-1]

    def posteriors(self, model: Any, runs: Mapping[str, Run], **case: Any) -> Iterator[tuple[str, xr.Dataset]]:
        """Run each sampler, and yield its label and its draws, holding one sampler's in memory at a time."""
        for row in self.run(model, runs, save_draws=True, **case).itertuples():
            yield row.label, xr.load_dataset(row.draws_file, group="posterior")

    def table(self) -> pd.DataFrame:
        return pd.concat(self.rows, ignore_index=True).drop(columns="draws_file", errors="ignore")
