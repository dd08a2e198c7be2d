"""The files in ``configs/``, checked by pydantic before anything runs."""

import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model

from cdajax import InputError

CONFIGS = Path(__file__).parents[1] / "configs"


class Section(BaseModel):
    """A table whose keys and types must be just those declared."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


Schema = TypeVar("Schema", bound=Section)


def read_config(path: Path, schema: type[Schema]) -> Schema:
    """Return the TOML file at `path` as a `schema`, or raise an `InputError` with a line for every fault."""
    try:
        return schema(**tomllib.loads(path.read_text("utf-8-sig")))
    except ValidationError as error:
        lines = [f"Correct these in {path}:"]
        for fault in error.errors():
            key = ".".join(map(str, fault["loc"])) or "the file"
            value = "" if isinstance(fault["input"], dict) else f" = {fault['input']!r}"
            lines.append(f"  {key}{value}: {fault['msg']}")
        raise InputError("\n".join(lines)) from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as TOML: {error}") from None


def read_settings(path: Path, settings: type[Section], quick: bool) -> tuple[int, Any]:
    """Check a study's whole file, and return its seed with its ``quick`` or its ``full`` table."""
    fields: dict[str, Any] = {"seed": (int, Field(ge=0)), "full": (settings, ...), "quick": (settings, ...)}
    config: Any = read_config(path, create_model("Config", __base__=Section, **fields))
    return config.seed, config.quick if quick else config.full
