"""Priors in a job file or a flag: as a table, or as the call that Python would take."""

import ast
import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal

from pydantic import WrapValidator

import cdajax
from cdajax.commands.config import Section
from cdajax.errors import InputError, suggest

_PRIORS = {"normal": "Normal", "multivariate_normal": "MultivariateNormal", "student_t": "StudentT", "flat": "Flat"}
_PRIORS |= {"horseshoe": "Horseshoe", "half_student_t": "HalfStudentT", "flat_variance": "FlatVariance", "lkj": "LKJ"}
_NAMED = re.compile(r"(?:(.+)=)?\s*(\w+\s*(?:\([^()]*\))?)\s*", re.DOTALL)


class _PriorOptions(Section):
    distribution: str

    def build(self) -> Any:
        try:
            keywords = self.model_dump(exclude={"distribution"}, exclude_none=True)
            return getattr(cdajax, _PRIORS[self.distribution])(**keywords)
        except TypeError as error:
            raise InputError(f"The keys of the prior {self.distribution!r} do not suit it: {error}.") from None


class PriorOptions(_PriorOptions):
    distribution: Literal["normal", "multivariate_normal", "student_t", "flat", "horseshoe", "half_student_t"]
    df: float | list[float] | None = None
    loc: float | list[float] | None = None
    scale: float | list[float] | None = None
    precision: list[list[float]] | None = None
    expected: float | None = None
    slab_scale: float | None = None
    slab_df: float | None = None
    global_scale: float | None = None


class GroupPriorOptions(_PriorOptions):
    distribution: Literal["half_student_t", "flat_variance"]
    df: float | None = None
    scale: float | None = None


class CorrelationPriorOptions(_PriorOptions):
    distribution: Literal["lkj"]
    concentration: float | None = None


def _as_table(given: Any) -> Any:
    """Read a text such as "Normal(0, scale=2)". Nothing in it is run."""
    if not isinstance(given, str):
        return given
    try:
        call: Any = ast.parse(given.strip() + "()" * ("(" not in given), mode="eval").body
        name, arguments = call.func.id, list(map(ast.literal_eval, call.args))
        keywords = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
    except (SyntaxError, ValueError, TypeError, AttributeError, RecursionError, MemoryError):
        raise InputError(f"{given!r} is not a prior. Write it with plain numbers, as in Normal(0, 2.5).") from None
    key = next((key for key, own in _PRIORS.items() if name.lower() in (key, own.lower())), None)
    if key is None:
        raise InputError(f"There is no prior {name!r}. {suggest(name, _PRIORS.values())}")
    fields = [field.name for field in dataclasses.fields(getattr(cdajax, _PRIORS[key]))]
    if len(arguments) > len(fields) or keywords.keys() & {*fields[: len(arguments)], "distribution"}:
        raise InputError(f"{given!r} has too many arguments. Write {_PRIORS[key]}({', '.join(fields)}).")
    return {"distribution": key} | dict(zip(fields, arguments, strict=False)) | keywords


def _one_or_by_name(given: Any, validate: Callable[[Any], Any]) -> Any:
    is_by_name = isinstance(given, Mapping) and not isinstance(given.get("distribution"), str)
    if is_by_name and given and all(isinstance(each, Mapping | str) for each in given.values()):
        return {name: validate(_as_table(each)) for name, each in given.items()}
    return validate(_as_table(given))


Priors = Annotated[PriorOptions | None, WrapValidator(_one_or_by_name)]
GroupPriors = Annotated[GroupPriorOptions | None, WrapValidator(_one_or_by_name)]
CorrelationPrior = Annotated[CorrelationPriorOptions | None, WrapValidator(lambda own, check: check(_as_table(own)))]


def build(options: Any) -> Any:
    return {name: each.build() for name, each in options.items()} if isinstance(options, dict) else options.build()


def from_flags(flag: str, texts: list[str] | None) -> str | dict[str, str] | None:
    """Return what a job file would hold for a flag that is given once, or once for each name, as in x=Normal(0, 1)."""
    matches = [(_NAMED.fullmatch(text), text) for text in texts or ()]
    pairs = [(match[1] and match[1].strip(), match[2]) if match else (None, text) for match, text in matches]
    if len(pairs) > 1 and (len(dict(pairs)) < len(pairs) or None in dict(pairs)):
        raise InputError(f"{flag} is given more than once, so each needs a name of its own, as in x=Normal(0, 1).")
    return dict(pairs).get(None, dict(pairs)) or None  # type: ignore[return-value]
