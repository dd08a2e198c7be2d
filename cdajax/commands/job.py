"""What `cdajax fit` and `cdajax run` are asked to do."""

import warnings
from typing import Annotated, Any, Literal

from pydantic import Field

import cdajax
from cdajax.commands.config import ConfigPath, Section
from cdajax.errors import InputError

Count = Annotated[int, Field(ge=1)]
Index = Annotated[int, Field(ge=0)]

_PRIORS = {"normal": "Normal", "student_t": "StudentT", "flat": "Flat"}
_PRIORS |= {"half_student_t": "HalfStudentT", "flat_variance": "FlatVariance"}


class _PriorOptions(Section):
    distribution: str

    def build(self) -> Any:
        try:
            return getattr(cdajax, _PRIORS[self.distribution])(
                **self.model_dump(exclude={"distribution"}, exclude_none=True)
            )
        except TypeError as error:
            raise InputError(f"The keys of the prior {self.distribution!r} do not suit it: {error}.") from None


class PriorOptions(_PriorOptions):
    distribution: Literal["normal", "student_t", "flat"]
    df: float | list[float] | None = None
    loc: float | list[float] | None = None
    scale: float | list[float] | None = None


class GroupPriorOptions(_PriorOptions):
    distribution: Literal["half_student_t", "flat_variance"]
    df: float | None = None
    scale: float | None = None


class ModelOptions(Section):
    """A data file, how to read it, and the keywords of `cdajax.from_formula`."""

    data: ConfigPath
    formula: str
    family: str = "bernoulli"
    link: str | None = None
    trials: str | None = None
    weights: str | None = None
    exposure: str | None = None
    prior: PriorOptions | None = None
    group_prior: GroupPriorOptions | None = None
    drop_missing: bool = False
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None


class SamplingOptions(Section):
    """The keywords of `cdajax.sample`."""

    chains: Count = 4
    draws: Count = 1000
    warmup: Index | None = None
    seed: Index = 0
    sampler: str = "auto"
    options: dict[str, Any] | None = None
    keep: list[str] | None = None
    thin: Count = 1
    dtype: Literal["float64", "float32"] | None = None
    devices: Count | None = None
    row_shards: Count | None = None


class Job(SamplingOptions, ModelOptions):
    """A model, how to sample it, and where to run it and put the results."""

    out: ConfigPath
    cache: ConfigPath | None = None
    coordinator: str | None = None
    num_processes: Count | None = None
    process_id: Index | None = None


def load_model(options: ModelOptions) -> Any:
    from cdajax.tables.formula import parse_formula
    from cdajax.tables.model_files import read_model_table
    from cdajax.tables.streaming import parquet_rows

    columns = options.model_dump(include={"trials", "weights", "exposure"})
    priors = {name: getattr(options, name).build() for name in ("prior", "group_prior") if getattr(options, name)}
    reading = options.model_dump(include={"encoding", "delimiter", "decimal"})
    num_rows, parsed = parquet_rows(options.data), parse_formula(options.formula)
    frame: Any = options.data if num_rows else read_model_table(options.data, parsed, columns, **reading)
    keywords = options.model_dump(include={"family", "link", "drop_missing"}) | columns | priors
    model: Any = cdajax.from_formula(options.formula, frame, namespace={}, **keywords)
    if dropped := (num_rows or len(frame)) - model.description.num_rows:
        warnings.warn(f"Left out {dropped:,} row{'s' * (dropped > 1)} with missing values.", stacklevel=1)
    return model
