"""A formula's functions that make factors, and the contrasts that code them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulae.categorical import Encoding, Sum, Treatment

from cdajax.errors import suggest
from cdajax.formulas.language.operators import match
from cdajax.formulas.language.syntax import CONTRAST_NAMES
from cdajax.tables.frames import as_series
from cdajax.tables.levels import LevelFinder, combine, plain
from cdajax.tables.times import BadCell
from cdajax.tables.values import as_categories

CONTRASTS = {name: Sum if name.lower().endswith("sum") else Treatment for name in CONTRAST_NAMES}


@dataclass(frozen=True)
class Factor:
    """A categorical variable and the contrasts that code it."""

    labels: pd.Categorical
    contrast: Encoding


class Logical(Treatment):
    """The coding of true and false. Where false is the reference, the one column has the variable's own name."""


def logical_factor(values: np.ndarray) -> Factor:
    return Factor(pd.Categorical.from_codes(values.astype(np.int8), pd.Index([False, True]), validate=False), Logical())


def with_own_level(contrast: Encoding, levels: Sequence[Any]) -> Encoding:
    """Return `contrast` with the level that it names as `levels` have it: 2 for '2', or a date for its text."""
    wanted = getattr(contrast, "reference", getattr(contrast, "omit", None))
    if wanted is None or type(contrast) not in (Treatment, Sum):
        return contrast
    if (place := LevelFinder([levels]).place_of(wanted)) is None:
        raise ValueError(f"there is no level {wanted!r}. {suggest(wanted, levels)}")
    return type(contrast)(levels[place])


def _any_factor(data: Any, contrast: Any = None, levels: Any = None) -> Factor:
    """`C` for new data, which may hold any of the levels, in any order."""
    if isinstance(data, Factor):
        data, contrast = data.labels, contrast or data.contrast
    contrast = contrast() if isinstance(contrast, type) else contrast or Treatment()
    if not isinstance(contrast, Encoding):
        raise ValueError("the contrast must be Treatment('level') or Sum")
    return Factor(as_categories(as_series(data, "A factor")), contrast)


def _whole_factor(data: Any, contrast: Any = None, levels: Any = None) -> Factor:
    """`C` of formulae, without its passes in Python over every row."""
    factor = _any_factor(data, contrast)
    labels = factor.labels
    if levels is not None:
        places = match(pd.Series(labels.categories), levels).to_numpy()
        if np.isnan(places).any():
            raise ValueError(f"`levels` leaves out {labels.categories.tolist()[np.isnan(places).argmax()]!r}")
        labels = labels.reorder_categories(labels.categories[np.argsort(places)])
    with_own_level(factor.contrast, labels.categories.tolist())
    return Factor(labels, factor.contrast)


def _relabelled(x: Any, levels: Any, labels: Any) -> pd.Series:
    if levels is None or np.shape(levels) != np.shape(labels):
        raise ValueError("`labels` needs as many `levels`, as in factor(x, levels=c(0, 1), labels=c('no', 'yes'))")
    places = match(x, levels).to_numpy()
    if (is_absent := np.isnan(places)).any():
        row = int(is_absent.argmax())
        raise BadCell(str(np.asarray(getattr(x, "labels", x))[row]), row, "is not among `levels`. Add it")
    codes, names = pd.factorize(pd.Series(list(labels)))
    return pd.Series(pd.Categorical.from_codes(codes[places.astype(int) - 1], names))


def paste(*parts: Any, sep: str = " ") -> pd.Series:
    """Join each row's labels."""
    rows = max(len(getattr(part, "labels", part)) if isinstance(part, Factor) or np.ndim(part) else 1 for part in parts)
    whole = [part if isinstance(part, Factor) or np.ndim(part) else np.full(rows, part) for part in parts]
    factors = [_any_factor(part).labels for part in whole]
    codes, columns = combine(factors)
    texts = [
        sep.join(str(plain(label)).removesuffix(" 00:00:00") for label in row) for row in zip(*columns, strict=True)
    ]
    return pd.Series(np.array(texts, object)[codes]).where(np.all([factor.codes >= 0 for factor in factors], axis=0))


def _interaction(*parts: Any, sep: str = ".", drop: bool = True) -> Factor:
    """Return the combinations that occur, with the first factor changing fastest."""
    codes, _ = combine([_any_factor(part).labels for part in parts[::-1]])
    texts = paste(*parts, sep=sep)
    names = texts.iloc[np.unique(codes, return_index=True)[1]]
    if names.duplicated().any():
        raise ValueError(f"two combinations are both called {names[names.duplicated()].iloc[0]!r}. Pass sep=':'")
    return Factor(pd.Categorical(texts, names.dropna().tolist()), Treatment())


def _factor_names(make: Callable[..., Factor]) -> dict[str, Any]:
    def factor(data: Any, levels: Any = None, labels: Any = None) -> Factor:
        return make(data, levels=levels) if labels is None else make(_relabelled(data, levels, labels))

    return {
        "C": make,
        **dict.fromkeys(("T", "relevel"), lambda data, ref=None, levels=None: make(data, Treatment(ref), levels)),
        "S": lambda data, omit=None, levels=None: make(data, Sum(omit), levels),
        **dict.fromkeys(("factor", "as.factor", "droplevels"), factor),
        "interaction": _interaction,
    }


FACTORS = _factor_names(_whole_factor)
NEW_FACTORS = _factor_names(_any_factor)
