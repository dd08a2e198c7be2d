"""A study's config file, and the parts that its settings are made of."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PositiveInt, create_model

from experiments.config import Section, read_config

__all__ = ["Counts", "Length", "Section", "read_settings"]

Counts = Annotated[list[PositiveInt], Field(min_length=1)]


class Length(Section):
    """How long a sampler runs. `draws` is per chain, and `warmup` is the sampler's own if left out."""

    chains: PositiveInt
    draws: int = Field(ge=50)
    warmup: int | None = Field(None, ge=0)


def read_settings(path: Path, settings: type[Section], quick: bool) -> tuple[int, Any]:
    """Check a whole file, and return its seed with its ``quick`` or its ``full`` table."""
    fields: dict[str, Any] = {"seed": (int, Field(ge=0)), "full": (settings, ...), "quick": (settings, ...)}
    config: Any = read_config(path, create_model("Config", __base__=Section, **fields))
    return config.seed, config.quick if quick else config.full
