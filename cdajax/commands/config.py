"""TOML files, checked against a schema before anything runs."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Strict,
    ValidationError,
    ValidationInfo,
    create_model,
    model_validator,
)

from cdajax.errors import InputError, suggest
from cdajax.options import check_options, declared


class Section(BaseModel):
    """A table in a config file. It takes no unknown key, and converts no type but an integer to a float."""

    model_config = ConfigDict(strict=True, frozen=True, protected_namespaces=())

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                raise InputError(f"There is no key {key!r}. {suggest(key, cls.model_fields, most=40)}")
        return given


def section(*owners: type) -> Any:
    """Return the schema of the options that the `owners` declare."""

    def checking(owner: type, name: str) -> AfterValidator:
        return AfterValidator(lambda value: check_options(owner, {name: value})[name])

    fields: dict[str, Any] = {
        name: (Annotated[option.written, checking(owner, name)], default)
        for owner in owners
        for name, (option, default) in declared(owner).items()
    }
    return create_model("Options", __base__=Section, **fields)


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    return (info.context or Path()) / path.expanduser()


# A relative path starts from the config file's folder, since a scheduler chooses the working directory.
ConfigPath = Annotated[Path, Strict(False), AfterValidator(_beside_the_file)]
DataPath = Annotated[
    Path, Strict(False), AfterValidator(lambda path, info: path if str(path) == "-" else _beside_the_file(path, info))
]
Schema = TypeVar("Schema", bound=Section)


def _explain(error: ValidationError) -> str:
    """Put one fault in words. A misspelt key comes first, since it explains a missing one."""
    fault = min(error.errors(), key=lambda fault: fault["type"] != "value_error")
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] == "value_error":
        return (f"In `{key}`: " if key else "") + str(fault["ctx"]["error"])
    if fault["type"] == "missing":
        return f"The key `{key}` is missing. Add it."
    # Under a union, each member that did not fit adds its name to the key.
    alike = [other for other in error.errors() if other["input"] is fault["input"]]
    if len(alike) > 1 and all(other["loc"][:-1] == fault["loc"][:-1] for other in alike) and len(fault["loc"]) > 1:
        key = key.rpartition(".")[0]
    else:
        alike = [fault]
    wanted = " or ".join(dict.fromkeys(other["msg"].removeprefix("Input should be ") for other in alike))
    return f"`{key}` is {fault['input']!r}, but it should be {wanted}."


def check_config(given: Mapping[str, Any], schema: type[Schema], folder: Path = Path()) -> Schema:
    """Return `given` as a `schema`, with relative paths taken from `folder`."""
    try:
        return schema.model_validate(given, context=folder)
    except ValidationError as error:
        raise InputError(_explain(error)) from None


def read_config(path: Path, schema: type[Schema]) -> Schema:
    """Read a TOML file as a `schema`."""
    try:
        return check_config(tomllib.loads(path.read_text(encoding="utf-8-sig")), schema, path.parent)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not a TOML file in UTF-8: {error}. Correct it there.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
