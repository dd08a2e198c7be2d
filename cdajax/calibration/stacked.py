"""Rows laid out for a loop that reads all of them many times, in a program that does not grow with their terms."""

from typing import NamedTuple

from jax import Array

from cdajax.models import Rows
from cdajax.runtime.arrays import Leaf
from cdajax.terms import Levels, Term, stack

# So few look-ups are fastest apart, where they fuse with their use.
_MOST_APART = 4


class Stacked(NamedTuple):
    """`rows` without groups, a few terms that hold the groups of the `head`, and those of the `tail` end to end."""

    rows: Rows
    head: tuple[Term, ...]
    tail: Levels | None
    weights: Leaf

    @classmethod
    def of(cls, rows: Rows, weights: Leaf = None) -> "Stacked":
        """The tail is as many of the last groups as there are columns of `weights`, which are laid out alike."""
        first = len(rows.groups) - (0 if weights is None else weights.shape[1])
        head, tail = rows.groups[:first], rows.groups[first:]
        return cls(
            rows._replace(design=rows.design.for_passes(), groups=()),
            head if len(head) <= _MOST_APART else (stack(head),),
            stack(tail, apart=False) if tail else None,
            weights.T if tail else None,
        )

    def head_predictor(self, flat: Array) -> Array:
        """Return the predictors without the tail, from a vector that begins with the coefficients and effects."""
        first = self.rows.design.count
        eta = self.rows.predictor(flat[:first])
        for term in self.head:
            eta += term.predictor(flat[first : first + term.count]).reshape(-1, len(eta)).sum(axis=0)
            first += term.count
        return eta
