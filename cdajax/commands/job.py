"""What `cdajax fit`, `run` and `compare` are asked to do."""

import warnings
from typing import Annotated, Any

from pydantic import BeforeValidator, field_validator

import cdajax
from cdajax.commands.config import ConfigPath, DataPath, section
from cdajax.commands.priors import CorrelationPrior, GroupPriors, Priors, build
from cdajax.errors import InputError
from cdajax.options import DEFAULT, Goal, Hosts, Modelling, Reading, Settings


class ModelOptions(section(Reading, Modelling)):  # type: ignore[misc]
    """A data file, how to read it, and the keywords of `cdajax.from_formula`."""

    data: DataPath
    formula: str
    graph: ConfigPath | None = None
    prior: Priors = None
    group_prior: GroupPriors = None
    correlation_prior: CorrelationPrior = None


class Job(section(Settings, Goal, Hosts), ModelOptions):  # type: ignore[misc]
    """A model, how to sample it, and where to run it and put the results."""

    out: ConfigPath
    cache: ConfigPath | None = None


Numbers = Annotated[list[int], BeforeValidator(lambda given: given if isinstance(given, list) else [given])]


class Entry(section(Settings)):  # type: ignore[misc]
    """The keywords of `cdajax.sample` for one label. The sampler is the label, unless it is named."""

    chains: Numbers | None = None
    seed: Numbers | None = None


class Comparison(ModelOptions):
    """A model, the keywords of `cdajax.compare`, and where to put the results."""

    samplers: dict[str, Entry]
    chains: Numbers = [DEFAULT.chains]
    seeds: Numbers = [DEFAULT.seed]
    draws: int = DEFAULT.draws
    warmup: int | None = None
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


def load_model(options: ModelOptions) -> "cdajax.Model":
    from cdajax.files.reader import open_parquet, reading_errors
    from cdajax.formulas.files import read_model_table
    from cdajax.formulas.language.formula import parse_formula

    columns = options.model_dump(include={"trials", "weights", "exposure"})
    priors = {name: build(own) for name, own in options if name.endswith("prior") and own}
    reading = options.model_dump(include=set(Reading._fields))
    with reading_errors(options.data):  # a Parquet file goes by its path, so that a large one is read in blocks
        is_plain_parquet = not (options.missing or options.date_order or options.totals) and open_parquet(options.data)
    parsed = parse_formula(options.formula)
    frame: Any = options.data if is_plain_parquet else read_model_table(options.data, parsed, columns, **reading)
    keywords = options.model_dump(include=set(Modelling._fields)) | priors
    namespace = {} if options.graph is None else {"graph": options.graph}
    model = cdajax.from_formula(options.formula, frame, namespace=namespace, **keywords)
    if dropped := model.description.recipe.left_out.rows:
        warnings.warn(f"Left out {dropped:,} row{'s' * (dropped > 1)} with missing values.", stacklevel=1)
    return model
