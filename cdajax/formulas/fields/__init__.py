"""Fields: the calls in a formula whose effects are tied together by their prior. One kind to a file."""

from cdajax.formulas.fields.areas import Areas
from cdajax.formulas.fields.base import Field
from cdajax.formulas.fields.smooth import Smooth
from cdajax.formulas.fields.times import Autoregression, RandomWalk, SecondOrderWalk

__all__ = ["FIELDS", "Field"]

FIELDS: dict[str, type[Field]] = {
    "s": Smooth,
    "rw1": RandomWalk,
    "rw2": SecondOrderWalk,
    "ar1": Autoregression,
    "bym2": Areas,
}
