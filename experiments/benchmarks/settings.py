"""What ``configs/benchmark.toml`` may hold."""

from collections.abc import Collection, Iterable
from typing import Any, Literal

from pydantic import NonNegativeInt, PositiveInt, model_validator

from cdajax import InputError
from experiments.config import Section


def require_known(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"There is no {kind} {unknown[0]!r}. Choose from: {', '.join(known)}.")


class ModelSpec(Section):
    """A `file` with keywords of `cdajax.from_formula`, or what to `simulate` and at what size.

    `graph` is a file of neighbouring pairs, which the formula knows by that name. With `expected`, the model is a
    horseshoe on sparse columns: simulated ones, or the `words` that predict the column `outcome` of `file`.
    """

    file: str | None = None
    formula: str | None = None
    where: str | None = None
    derive: str | None = None
    family: str | None = None
    link: str | None = None
    trials: str | None = None
    exposure: str | None = None
    graph: str | None = None
    words: str | None = None
    outcome: str | None = None
    expected: PositiveInt | None = None
    simulate: Literal["logistic", "grouped", "crossed", "rates", "traffic", "sparse"] | None = None
    columns: PositiveInt | None = None
    filled: float | None = None
    events: PositiveInt | None = None
    rows: int | None = None
    levels: int | None = None
    intercept: float | None = None
    slopes: list[float] | None = None


class Run(Section):
    """One cell's keywords of `cdajax.sample` or of a program's `fit`, and the seconds after which to give up."""

    sampler: str | None = None
    options: dict[str, Any] | None = None
    chains: PositiveInt | None = None
    draws: PositiveInt | None = None
    warmup: NonNegativeInt | None = None
    seed: NonNegativeInt | None = None
    keep: list[str] | None = None
    thin: PositiveInt | None = None
    dtype: Literal["float64", "float32"] | None = None
    superchains: PositiveInt | None = None
    devices: PositiveInt | None = None
    row_shards: PositiveInt | None = None
    limit: PositiveInt | None = None


class Rival(Section):
    """The `program` that is fastest to a point estimate, and the `options` under which it is."""

    program: Literal["gpboost", "glum", "glmmTMB"]
    options: dict[str, Any] = {}


class Case(Section):
    model: ModelSpec
    rival: Rival | None = None
    runs: dict[str, Run] = {}


class Release(Section):
    """The `cases` that are set beside another checkout by default."""

    cases: list[str] = []


class Config(Section):
    seed: NonNegativeInt
    runs: dict[str, Run]
    cases: dict[str, Case] = {}
    quick: dict[str, Case] = {}
    structured: dict[str, Case] = {}
    release: Release = Release()

    @model_validator(mode="after")
    def _refuse_unknown_names(self) -> "Config":
        for name, case in (*self.cases.items(), *self.quick.items(), *self.structured.items()):
            require_known(f"entry in [runs] for {name}'s run", case.runs, self.runs)
        require_known("case", self.release.cases, self.cases)
        return self
