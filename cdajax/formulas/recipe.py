"""What a model remembers of its training data, so that new data become the same columns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from cdajax.formulas.fields import Field


class ColumnType(NamedTuple):
    """How a column of the training data was typed.

    Attributes
    ----------
    answers
        The training data's spellings of yes, no, true and false.
    padded
        One of its labels that would lose a zero as a number, such as 007 or 1.10, if it has any.
    closed
        Whether it held only digits or only answers, among which a word such as NA is a missing value.
    categories, ordered
        Those of a categorical that an expression reads, since comparisons and functions may depend on them.
    unit
        The frequency of periods, or the zone of times: "" if they have none, and None if that was not noted.
    """

    kind: Literal["number", "boolean", "text", "time", "period", "duration", "clock", "other"]
    answers: tuple[str, ...] = ()
    padded: str | None = None
    closed: bool = False
    categories: list | None = None
    ordered: bool = False
    unit: str | None = None


class Fitted(NamedTuple):
    """A transform's `state`, with a few `inputs` and their `outputs`, by which a restored one is checked."""

    state: dict[str, Any]
    inputs: np.ndarray | None = None
    outputs: np.ndarray | None = None


@dataclass(frozen=True)
class Memory:
    """What evaluating a formula learnt. The keys are names, or expressions as `syntax.spell` writes them.

    Attributes
    ----------
    factors
        The levels of each fixed factor.
    constants
        The caller's numbers, and summaries of the training data such as ``np.mean(x)``.
    borrowed
        The caller's functions and other objects. A saved fit has only their names, and None for each.
    fields, correlated
        What each call such as ``s(x)`` learnt, and the group terms behind each correlation matrix.
    obstacles
        The expressions that cannot be repeated on other rows, and why.
    logicals
        The variables that are true or false, and so are coded as factors.
    codes_as_r
        False for a fit that was saved in format 1, whose interactions always had every column that they could.
    """

    columns: dict[str, ColumnType] = field(default_factory=dict)
    factors: dict[str, list] = field(default_factory=dict)
    transforms: dict[str, Fitted] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)
    borrowed: dict[str, Any] = field(default_factory=dict)
    obstacles: dict[str, str] = field(default_factory=dict)
    fields: dict[str, "Field"] = field(default_factory=dict)
    correlated: dict[str, list[str]] = field(default_factory=dict)
    logicals: set[str] = field(default_factory=set)
    codes_as_r: bool = True


class GroupLevels(NamedTuple):
    """A group term's levels, as one list for each of its crossed factors, and whether it is a slope."""

    levels: list[list]
    is_slope: bool


class Training(NamedTuple):
    """What the user gave for each row and a model's own rows no longer show. Each is None if it is not needed.

    `labels` is the table's index, `y` the outcome before the `weights`, and `unexposed` marks an exposure of zero.
    """

    labels: Any = None
    y: np.ndarray | None = None
    weights: np.ndarray | None = None
    trials: np.ndarray | None = None
    unexposed: np.ndarray | None = None


class LeftOut(NamedTuple):
    """How many rows `drop_missing` left out, and how many of them lacked a value in each column."""

    rows: int = 0
    by_column: dict[str, int] = {}


@dataclass(frozen=True, repr=False, eq=False)
class Recipe:
    """How to turn new data into a model's columns. A saved fit holds all of it but `training`.

    Attributes
    ----------
    names
        The coefficients.
    sources
        For each of the trials, weights, offset and exposure that was given: a column's name, the one number for all
        rows, or None for an array.
    formula, memory
        Those of `from_formula`.
    by_name
        Whether the `X` of `from_arrays` had named columns.
    exposure_in_days
        Whether the exposure came as durations. Otherwise its unit is not known.
    """

    names: tuple[str, ...]
    sources: dict[str, str | float | None] = field(default_factory=dict)
    groups: dict[str, GroupLevels] = field(default_factory=dict)
    formula: str | None = None
    memory: Memory = field(default_factory=Memory)
    by_name: bool = False
    exposure_in_days: bool = False
    training: Training = Training()
    left_out: LeftOut = LeftOut()


def is_scalar(value: Any) -> bool:
    return not isinstance(value, list | tuple) and np.ndim(value) == 0


def find_sources(columns: dict[str, Any], arrays: dict[str, Any]) -> dict[str, str | float | None]:
    """Return `Recipe.sources`, from the keywords as they were given and as numbers."""
    return {
        role: value if isinstance(value, str) else float(arrays[role][0]) if is_scalar(value) else None
        for role, value in columns.items()
        if value is not None
    }


def row_labels(table: Any) -> Any:
    """Return a pandas frame's index, if it has one level, and None for a table whose rows have only positions."""
    index = getattr(table, "index", None)
    return index if getattr(index, "nlevels", None) == 1 else None
