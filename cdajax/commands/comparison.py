"""What `cdajax compare` is asked to do."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, field_validator

from cdajax.commands.config import ConfigPath, Section
from cdajax.commands.job import Count, Index, ModelOptions
from cdajax.errors import InputError

_OneOrMore = BeforeValidator(lambda given: given if isinstance(given, list) else [given])
Counts = Annotated[list[Count], _OneOrMore]
Seeds = Annotated[list[Index], _OneOrMore]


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
