"""What `cdajax fit` and `cdajax run` are asked to do."""

import warnings
from typing import Annotated, Any, Literal

from pydantic import Field

import cdajax
from cdajax.commands.config import ConfigPath, Section, section
from cdajax.errors import InputError
from cdajax.options import Modelling, Reading, Settings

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


class ModelOptions(section(Reading, Modelling)):  # type: ignore[misc]
    """A data file, how to read it, and the keywords of `cdajax.from_formula`."""

    data: ConfigPath
    formula: str
    prior: PriorOptions | None = None
    group_prior: GroupPriorOptions | None = None


class Job(section(Settings), ModelOptions):  # type: ignore[misc]
    """A model, how to sample it, and where to run it and put the results."""

    out: ConfigPath
    cache: ConfigPath | None = None
    coordinator: str | None = None
    num_processes: Count | None = None
    process_id: Index | None = None


def load_model(options: ModelOptions) -> "cdajax.Model":
    from cdajax.formulas.files import read_model_table
    from cdajax.formulas.language.formula import parse_formula
    from cdajax.formulas.parquet import parquet_rows

    columns = options.model_dump(include={"trials", "weights", "exposure"})
    priors = {name: getattr(options, name).build() for name in ("prior", "group_prior") if getattr(options, name)}
    reading = options.model_dump(include=set(Reading._fields))
    num_rows, parsed = parquet_rows(options.data), parse_formula(options.formula)
    frame: Any = options.data if num_rows else read_model_table(options.data, parsed, columns, **reading)
    keywords = options.model_dump(include=set(Modelling._fields)) | priors
    model = cdajax.from_formula(options.formula, frame, namespace={}, **keywords)
    if dropped := (num_rows or len(frame)) - model.description.num_rows:
        warnings.warn(f"Left out {dropped:,} row{'s' * (dropped > 1)} with missing values.", stacklevel=1)
    return model
