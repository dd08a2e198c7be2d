"""Flags for the options that `cdajax.options` declares."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from cdajax.options import declared

Command = Callable[..., None]

DATA_HELP = "A CSV, Excel, Parquet, Feather, Stata, SAS, SPSS or R file, a folder of Parquet, or - for standard input."


def with_flags(owner: type, *names: str, **defaults: Any) -> Callable[[Command], Command]:
    """Give a command that takes ``**flags`` a flag for each of `names`, or else for each option that has a help."""
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=defaults.get(name, default),
            annotation=Annotated[option.written, typer.Option(f"--{name.replace('_', '-')}", help=option.help)],
        )
        for name, (option, default) in declared(owner).items()
        if (name in names if names else option.help)
    ]

    def decorate(command: Command) -> Command:
        own = [item for item in inspect.signature(command).parameters.values() if item.kind is not item.VAR_KEYWORD]
        command.__signature__ = inspect.Signature(own + added)  # type: ignore[attr-defined]
        return command

    return decorate
