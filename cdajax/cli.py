"""The ``cdajax`` command."""

import gc
import sys
import warnings

import typer

from cdajax.commands.compare import compare
from cdajax.commands.doctor import doctor
from cdajax.commands.fit import demo, fit, run
from cdajax.commands.predict import predict
from cdajax.errors import InputError, printable

app = typer.Typer(
    help="Exact Bayesian regression on rare events.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (demo, fit, run, predict, compare, doctor):
    app.command()(command)


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {printable(str(message))}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Bad input exits with status 2 and one message."""
    gc.set_threshold(50_000)  # imports and tracing make many objects and little garbage
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *where: _say("Warning", message)  # type: ignore[assignment]
        try:
            app(arguments, prog_name="cdajax")
        except InputError as error:
            _say("Error", error)
            raise SystemExit(2) from None
