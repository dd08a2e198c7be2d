"""The files in ``configs/``, checked by pydantic before anything runs."""

import tomllib
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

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
