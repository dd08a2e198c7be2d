"""``s(x)``: a cubic spline whose integrated squared second derivative is penalised."""

import numbers
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from cdajax.errors import InputError, suggest
from cdajax.formulas.fields.base import MOST_IN_FULL, Column, Field, Made, Outline
from cdajax.models.structures import Structure
from cdajax.models.structures.penalised import PINNED, Penalised
from cdajax.tables.levels import LevelFinder
from cdajax.tables.values import as_categories, as_numbers, check_labelled, is_numeric
from cdajax.terms.sparse import Sparse
from cdajax.terms.spline import Spline

_USUAL_SIZE, _LEAST_SIZE, _LEAST_VALUES = 10, 4, 5
_DRAWN_POINTS = 60
_GAUSS_POINTS = np.array([3 - 3**0.5, 3 + 3**0.5]) / 6


def _size(name: str, x: Column, k: Any, distinct: int) -> int:
    if k is not None and (not isinstance(k, int | float | np.integer) or k % 1 != 0 or k < _LEAST_SIZE):
        raise InputError(f"In {name}, `k` is {k!r}, but it must be a whole number of splines, from {_LEAST_SIZE} up.")
    if distinct < _LEAST_VALUES:
        raise InputError(
            f"{name} needs at least {_LEAST_VALUES} distinct values, and {x.name!r} has {distinct}. Write it as a "
            f"straight line, {x.name}, or as a factor, C({x.name})."
        )
    if k is not None and k > distinct:
        raise InputError(f"{name} has k={k:g}, but {x.name!r} has only {distinct} distinct values. Give k={distinct}.")
    return min(_USUAL_SIZE, distinct) if k is None else int(k)


def _period(name: str, values: np.ndarray, period: Any) -> float:
    """December and January are a step apart, and so are the last and the first of any whole numbers."""
    span = values[-1] - values[0]
    if period is None:
        return span + np.diff(values).min() * (values == np.round(values)).all()
    if not isinstance(period, numbers.Real) or not 0 < float(period) < np.inf:
        raise InputError(f"In {name}, `period` is {period!r}, but it must be the length of the cycle, such as 24.")
    return float(period)


@dataclass(frozen=True)
class Smooth(Field):
    """A curve with these `knots`, or one for each of the `levels` of a factor, which then share their smoothness.

    A curve has no mean and no slope over the distinct training values: the formula's fixed terms have those. A cyclic
    one has a period from its first knot to its last. σ is the root mean square of a curve at those values.
    """

    name: str
    knots: list[float]
    is_cyclic: bool
    levels: list | None = None
    columns = {"x": "quantity", "by": "term"}
    is_group_effect = False
    switches = ("cyclic",)

    @staticmethod
    def fixed_terms(given: Collection[str]) -> list[tuple[str, ...]]:
        level, slope = (("by",), ("by", "x")) if "by" in given else ((), ("x",))
        return [term for term in (level, () if "cyclic" in given else slope) if term]

    @classmethod
    def learn(  # type: ignore[override]
        cls, name: str, x: Column, k: Any = None, by: Column | None = None, cyclic: Any = False, period: Any = None
    ) -> tuple[Self, list[Structure]]:
        if cyclic not in (True, False):
            raise InputError(f"In {name}, `cyclic` is {cyclic!r}, but it must be True or False.")
        if period is not None and not cyclic:
            raise InputError(f"In {name}, `period` is for a cyclic smooth. Add cyclic=True.")
        values = np.unique(as_numbers(x.values, x.name, x.places))
        size = _size(name, x, k, len(values))
        if cyclic:
            length = _period(name, values, period)
            phases = np.unique(np.round((values - values[0]) / length % 1, 12) % 1)
            end, values = values[0] + length, values[0] + phases * length
            size = _size(name, x, k, len(values))
            knots = np.quantile(np.append(values, end), np.linspace(0, 1, size + 1))
        else:
            knots = np.quantile(values, np.linspace(0, 1, size - 2))
        is_factor = by is not None and (not is_numeric(by.values) or by.values.dtype.kind == "b")
        levels = as_categories(by.values).categories.tolist() if by is not None and is_factor else None
        smooth = cls(name, knots.tolist(), bool(cyclic), levels)
        if smooth.count > MOST_IN_FULL:
            raise InputError(
                f"{name} would have {smooth.count:,} splines, and the limit is {MOST_IN_FULL:,}. Give a smaller `k`, "
                "or a factor with fewer levels."
            )
        return smooth, [smooth._prior(values)]

    @property
    def size(self) -> int:
        return len(self.knots) + (-1 if self.is_cyclic else 2)

    @property
    def count(self) -> int:
        return self.size * len(self.levels or [None])

    def _splines(self, x: np.ndarray, derivative: int = 0) -> Spline:
        """Return one curve's splines, or a derivative of them, on the scale where the knots run from 0 to 1."""
        from scipy.interpolate import BSpline  # slow to import

        knots = (np.array(self.knots) - self.knots[0]) / (self.knots[-1] - self.knots[0])
        ends = (knots[-4:-1] - 1, knots[1:4] + 1) if self.is_cyclic else (np.zeros(3), np.ones(3))
        first = np.clip(np.searchsorted(knots, x, "right") - 1, 0, len(knots) - 2).astype(np.int32)
        # Four neighbours are all different modulo 4, so four sums of splines hold them apart.
        sums = BSpline(np.concatenate([ends[0], knots, ends[1]]), np.eye(4)[np.arange(len(knots) + 2) % 4], 3)
        values = np.take_along_axis(sums(x, derivative), (first[:, None] + np.arange(4)) % 4, axis=1)
        return Spline(first, values, self.size, not derivative, count=self.size)

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        scaled = (x - self.knots[0]) / (self.knots[-1] - self.knots[0])
        return scaled % 1 if self.is_cyclic else scaled

    def _prior(self, values: np.ndarray) -> Penalised:
        knots, x = (np.array(self.knots) - self.knots[0]) / (self.knots[-1] - self.knots[0]), self._scaled(values)
        # The second derivative is straight between knots, so two points integrate its square exactly.
        columns, bends = self._splines(
            (knots[:-1, None] + np.diff(knots)[:, None] * _GAUSS_POINTS).ravel(), 2
        ).entries()
        bends = bends * np.repeat(np.diff(knots) / 2, 2)[:, None] ** 0.5
        at_values, free = self._splines(x), [np.ones(len(x)), (x - x.mean()) / x.std()][: 2 - self.is_cyclic]
        anchors = np.stack([at_values.transpose(each) for each in free]) / (len(x) * PINNED)
        one = Penalised(Sparse(columns, bends, count=self.size), anchors, terms=(self.name,), count=self.size)
        root = one.prepared().basis[:, len(anchors) :]
        variance = np.sum(at_values.cross(at_values, np.ones(len(x))) * (root @ root.T)) / len(x)
        # Rounded, because LAPACK's last digits vary with the processor, and a checkpoint must know its model on any.
        bends, curves = bends * float(f"{variance**0.5:.5g}"), self.count // self.size
        columns = (columns + self.size * np.arange(curves, dtype=np.int32)[:, None, None]).reshape(-1, 4)
        differences = Sparse(columns, np.tile(bends, (curves, 1)), count=self.count)
        return Penalised(differences, np.kron(np.eye(curves), anchors), terms=(self.name,), count=self.count)

    def _curves(self, by: Column) -> np.ndarray:
        labels = as_categories(by.values)
        check_labelled(labels, by.name, by.places)
        codes, _, unseen = LevelFinder([self.levels or []]).find([labels])
        if unseen:
            raise InputError(
                f"{by.cell(codes >= self.count // self.size)}, for which {self.name} has no curve. "
                f"{suggest(unseen[0][0], self.levels or [])}"
            )
        return codes.astype(np.int32)

    def make(self, x: Column, by: Column | None = None) -> Made:  # type: ignore[override]
        index, distinct = pd.factorize(self._scaled(as_numbers(x.values, x.name, x.places)))
        inside, notice = distinct.clip(0, 1), None
        splines = self._splines(inside)
        first, values = splines.first[index], splines.values[index]
        if (is_outside := (distinct != inside)[index]).any():
            values += (self._splines(inside, 1).values * (distinct - inside)[:, None])[index]
            notice = (
                f"{x.cell(is_outside)}, outside the range from {self.knots[0]:g} to {self.knots[-1]:g} that "
                f"{self.name} was fitted on. There the curve goes on as a straight line, and its interval allows for "
                "no further bend."
            )
        is_average = notice is None and (by is None or self.levels is not None)
        if by is not None and self.levels is not None:
            first += self.size * self._curves(by)
        elif by is not None:
            values *= as_numbers(by.values, by.name, by.places)[:, None]
        term = Spline(first, values, self.size, is_average, count=self.count, name=self.name, has_scale=True)
        return Made(term, notice=notice)

    def outline(self) -> Outline:
        count, knots = max(_DRAWN_POINTS, 4 * self.size), np.array(self.knots)
        points = np.union1d(np.linspace(knots[0], knots[-1], count), np.quantile(knots, np.linspace(0, 1, count)))
        basis = self._splines(self._scaled(points)).dense()
        return Outline(points, self.levels or [None], basis, has_slope=not self.is_cyclic)

    def labels(self) -> list:
        own = list(range(self.size))
        return own if self.levels is None else [f"{level}:{place}" for level in self.levels for place in own]
