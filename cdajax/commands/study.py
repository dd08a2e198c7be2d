"""What `cdajax compare` is asked to do."""

from typing import Annotated, Any

from pydantic import BeforeValidator, field_validator

from cdajax.commands.config import ConfigPath, section
from cdajax.commands.job import Count, Index, ModelOptions
from cdajax.errors import InputError
from cdajax.options import DEFAULT, Settings

_OneOrMore = BeforeValidator(lambda given: given if isinstance(given, list) else [given])
Counts = Annotated[list[Count], _OneOrMore]
Seeds = Annotated[list[Index], _OneOrMore]


class Entry(section(Settings)):  # type: ignore[misc]
    """The keywords of `cdajax.sample` for one label. The sampler is the label, unless it is named."""

    chains: Counts | None = None
    seed: Seeds | None = None


class Comparison(ModelOptions):
    """A model, the keywords of `cdajax.compare`, and where to put the results."""

    samplers: dict[str, Entry]
    chains: Counts = [DEFAULT.chains]
    seeds: Seeds = [DEFAULT.seed]
    draws: Count = DEFAULT.draws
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
