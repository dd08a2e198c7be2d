"""Options, each declared once with its default, its check and its help.

An option is a field or a keyword that is annotated with an `Option`. Functions, flags and job files all take it from
there. Nothing here imports JAX, so that the command can print its help at once.
"""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Annotated, Any, NamedTuple, TypeVar, get_args

from cdajax.errors import InputError, check_names, suggest

Check = Callable[[str, Any], Any]
Function = TypeVar("Function", bound=Callable[..., Any])


class Option(NamedTuple):
    """``check(name, value)`` returns the value to use. `written` is its type in a flag or a file, if that differs."""

    check: Check | None = None
    help: str = ""
    written: Any = None


def check_count(name: str, value: object, *, least: int, most: int = 2**31 - 1) -> int:
    """Return `value` if it is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"`{name}` is {value!r}, but it must be an integer from {least} to {most:,}.")
    return int(value)


def check_positive(name: str, value: Any, *, most: float = math.inf) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and 0 < value <= most):
        bound = "finite" if most == math.inf else f"at most {most:g}"
        raise InputError(f"`{name}` is {value!r}, but it must be a number above 0, and {bound}.")
    return float(value)


def _check_switch(name: str, value: Any) -> bool:
    if getattr(value, "ndim", 0) or value not in (True, False):
        raise InputError(f"`{name}` is {value!r}, but it must be True or False.")
    return bool(value)


def one_of(*valid: str) -> Check:
    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in valid:
            raise InputError(f"`{name}` cannot be {value!r}. {suggest(value, valid)}")
        return value

    return check


def _check_dtype(name: str, value: Any) -> str:
    return one_of("float64", "float32")(name, getattr(value, "__name__", str(value)))


def _check_delimiter(name: str, value: str) -> str:
    value = "\t" if value in ("\\t", "tab") else value
    if len(value) != 1 or not value.isascii() or value in '"\r\n\0':
        raise InputError(f"The delimiter must be one character, such as ';', or 'tab', not {value!r}.")
    return value


def _check_words(name: str, value: Any) -> list[str]:
    words = list(value) if isinstance(value, list | tuple | set) else [value]
    if not all(isinstance(word, str | int | float) for word in words):
        raise InputError(f"`{name}` is {value!r}, but it must be a value such as '-99' or 'age=99', or a list of them.")
    return list(map(str, words))


from_zero, from_one = partial(check_count, least=0), partial(check_count, least=1)
check_seed = partial(check_count, least=0, most=2**63 - 1)
SWITCH, POSITIVE = Option(_check_switch), Option(check_positive)


class Reading(NamedTuple):
    """How to read a file."""

    encoding: Annotated[str | None, Option(help="The file's encoding, if it cannot be detected.")] = None
    delimiter: Annotated[str | None, Option(_check_delimiter, "The column separator, if it is not detected.")] = None
    decimal: Annotated[str | None, Option(one_of(".", ","), "The decimal mark, if it cannot be detected.")] = None
    missing: Annotated[
        list[str] | None, Option(_check_words, "A value that means missing, or COLUMN=VALUE. Repeat it for more.")
    ] = None
    date_order: Annotated[
        str | None, Option(one_of("dmy", "mdy", "ymd"), "dmy, mdy or ymd, for dates such as 01/02/2024.")
    ] = None
    totals: Annotated[str | None, Option(one_of("drop", "keep"), "drop or keep the rows that look like totals.")] = None


class Modelling(NamedTuple):
    """The keywords of `cdajax.from_formula` that can be written as text."""

    family: Annotated[str, Option(help="bernoulli, binomial, poisson or negative_binomial.")] = "bernoulli"
    link: Annotated[str | None, Option(help="logit, probit, cloglog or log.")] = None
    trials: Annotated[str | None, Option(help="The column of binomial trials.")] = None
    weights: Annotated[str | None, Option(help="The column that says how many times each row counts.")] = None
    exposure: Annotated[str | None, Option(help="The column of time or units at risk.")] = None
    drop_missing: Annotated[bool, Option(help="Leave out rows with missing values.")] = False


class Settings(NamedTuple):
    """The keywords of `cdajax.sample` that describe a run."""

    seed: Annotated[int, Option(check_seed, "The same seed gives the same draws.")] = 0
    chains: Annotated[int, Option(from_one, "The number of chains.")] = 4
    draws: Annotated[int, Option(from_one, "The draws kept from each chain.")] = 1000
    superchains: Annotated[int | None, Option(from_one)] = None
    warmup: Annotated[int | None, Option(from_zero, "The steps of tuning.")] = None
    sampler: Annotated[Any, Option(help="auto, cda, nuts, or one of the paper's algorithms.", written=str)] = "auto"
    options: Annotated[Any, Option(written=dict[str, Any] | None)] = None
    keep: Annotated[Any, Option(help="Store only this variable. Repeat it for more.", written=list[str] | None)] = None
    thin: Annotated[int, Option(from_one, "The steps taken for each draw.")] = 1
    dtype: Annotated[Any, Option(_check_dtype, "float64 or float32.", written=str | None)] = None
    devices: Annotated[int | None, Option(from_one)] = None
    row_shards: Annotated[int | None, Option(from_one)] = None


class Goal(NamedTuple):
    """When a run has done enough. This changes no draw, so a run may resume with another."""

    ess: Annotated[int | None, Option(from_one, "Stop at this many effective draws, or at --draws if given.")] = None


class Hosts(NamedTuple):
    """Where the processes of a job meet."""

    coordinator: Annotated[str | None, Option(help="HOST:PORT of process 0. Slurm supplies it.")] = None
    num_processes: Annotated[int | None, Option(from_one, "How many there are. Slurm supplies it.")] = None
    process_id: Annotated[int | None, Option(from_zero, "Which one this is. Slurm supplies it.")] = None


DEFAULT = Settings()


def declared(owner: Callable[..., Any]) -> dict[str, tuple[Option, Any]]:
    """Return each option of a class or a function, with its `written` type filled in, and its default."""
    found = {}
    for name, parameter in inspect.signature(owner).parameters.items():
        kind, *notes = get_args(parameter.annotation) or [None]
        if notes and isinstance(notes[0], Option):
            found[name] = notes[0]._replace(written=notes[0].written or kind), parameter.default
    return found


def check_options(owner: Callable[..., Any], given: Mapping[str, Any], what: str = "There is no keyword") -> dict:
    """Return the `given` options of `owner`, checked. None passes where it is the default."""
    options, values = declared(owner), dict(given)
    check_names(what, given, options)
    for name, value in given.items():
        option, default = options[name]
        if option.check is not None and not (value is None and default is None):
            values[name] = option.check(name, value)
    return values


def checked(function: Function) -> Function:
    """Make `function` check its options whenever it is called."""

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        bound, options = inspect.signature(function).bind(*args, **keywords), declared(function)
        bound.arguments |= check_options(function, {k: v for k, v in bound.arguments.items() if k in options})
        return function(*bound.args, **bound.kwargs)

    return call  # type: ignore[return-value]
