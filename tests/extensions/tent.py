"""A toy term: a curve on [0, 1] that is straight between evenly spaced knots, with an effect at each."""

from dataclasses import dataclass

import jax
import numpy as np

from cdajax.runtime.arrays import namespace
from cdajax.terms.base import Term


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tent(Term):
    """Each row's knot on the `left`, and its `share` of the way to the next."""

    left: np.ndarray
    share: np.ndarray

    def entries(self):
        stack = namespace(self).stack
        return stack([self.left, self.left + 1], axis=1), stack([1 - self.share, self.share], axis=1)

    def labels(self):
        return [f"{knot:g}" for knot in np.linspace(0, 1, self.count)]


def tent(x, knots, pooled=False):
    place = np.clip(np.asarray(x), 0, 1) * (knots - 1)
    left = np.minimum(place.astype(np.int32), knots - 2)
    return Tent(left, place - left, count=knots, has_scale=pooled)
