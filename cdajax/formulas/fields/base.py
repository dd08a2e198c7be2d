"""What a field must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from cdajax.models.structures import Structure
from cdajax.tables.frames import Places
from cdajax.terms import Term

MOST_IN_FULL = 4000  # effects of a field that is decomposed as a dense matrix


class Column(NamedTuple):
    """An argument that has a value for each row, with its `name` as the formula spells it."""

    name: str
    values: pd.Series
    places: Places

    def cell(self, is_bad: np.ndarray) -> str:
        """Name the first row at fault."""
        row = int(np.argmax(is_bad))
        return f"{self.name!r} has {str(self.values.iloc[row])!r} in {self.places(row)}"


class Made(NamedTuple):
    """A field's term for some rows. Its effects may go on past the model's own, to those that are `unseen`.

    A `notice` tells the user what was done for rows that lie beyond the training data.
    """

    term: Term
    unseen: list = []
    notice: str | None = None


class Outline(NamedTuple):
    """How to draw a field, as a curve over the `points` for each of its `labels`, which may be None alone.

    A curve is the `basis` (points, effects of one curve) times its effects, or else the effects at `places`. If it
    `has_slope`, that is among the fixed terms.
    """

    points: Any
    labels: list
    basis: Any = None
    places: Any = None
    has_slope: bool = False


class Posterior(Protocol):
    """A result's draws, on a last axis."""

    def scalar(self, name: str) -> np.ndarray: ...

    def entries(self, name: str, places: np.ndarray) -> np.ndarray: ...


class Field(ABC):
    """What a call such as ``s(x)`` learnt from the training data. Its attributes are plain, and a saved fit holds them.

    The call's parameters are those of `learn` after the name. Those listed in `columns` are read from the table,
    each as a "quantity", as a "label", or as a "term" whose type decides. A field that `is_group_effect` is left out of
    a prediction with the groups. Its `switches` decide its `fixed_terms`, so the formula itself must give their values.
    """

    name: str
    columns: ClassVar[dict[str, Literal["quantity", "label", "term"]]]
    is_group_effect: ClassVar[bool] = True
    switches: ClassVar[tuple[str, ...]] = ()

    @staticmethod
    def fixed_terms(given: Collection[str]) -> list[tuple[str, ...]]:
        """Return the products of columns that the formula gains, where these parameters are `given`."""
        return []

    @classmethod
    @abstractmethod
    def learn(cls, name: str, *arguments: Any, **keywords: Any) -> tuple[Self, list[Structure]]:
        """Return the field, and the priors of its terms."""

    @abstractmethod
    def make(self, **columns: Column) -> Made: ...

    @abstractmethod
    def labels(self) -> list:
        """Return a label for each effect."""

    def outline(self) -> Outline | None:
        return None

    def extend(self, unseen: list, posterior: Posterior, noise: Callable[[list], np.ndarray]) -> np.ndarray:
        """Return draws (unseen, draws) of new effects. `noise` gives the same standard normals for the same label."""
        raise NotImplementedError
