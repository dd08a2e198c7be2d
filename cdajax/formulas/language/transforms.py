"""Functions that take their settings from the training data, and keep them for new rows. Their attributes are saved."""

from typing import Any

import numpy as np
import pandas as pd
from formulae.transforms import TRANSFORMS

from cdajax.tables.levels import plain
from cdajax.tables.limits import MAX_LEVELS
from cdajax.tables.times import BadCell

BASES = tuple(name for name in ("poly", "bs", "cr", "cc", "tp") if name in TRANSFORMS)  # older formulae has two


class BinaryCoding:
    """`binary` of formulae, which here remembers the level that counts as 1."""

    success: Any = None

    def __call__(self, x: pd.Series, success: Any = None) -> np.ndarray:
        if self.success is None:
            self.success = plain(x[TRANSFORMS["binary"](x, success) == 1].iloc[0])
        codes, values = pd.factorize(x)
        return np.array([plain(value) == self.success for value in values.tolist()], int)[codes]


class Scale:
    """`scale` of formulae, with R's `center` and `scale`, each true, false or a number."""

    __stateful_transform__ = True
    mean: Any = None
    std: Any = None

    def __call__(self, x: pd.Series, center: Any = True, scale: Any = True) -> pd.Series:
        if self.mean is None:
            self.mean = np.mean(x) if center is True else float(center)
            self.std = 1.0 if scale is False else float(scale)
            if scale is True:
                self.std = np.std(x) if center is True else np.sqrt(np.sum((x - self.mean) ** 2) / (len(x) - 1))
            if scale is True and center is True and np.ptp(x) == 0:
                raise ValueError(f"every row has {np.max(x):g}, so there is no spread to divide by. Remove the term")
        return (x - self.mean) / self.std


class Cut:
    """R's `cut`: the interval that each number falls in."""

    __stateful_transform__ = True
    breaks: Any = None

    def __call__(
        self,
        x: pd.Series,
        breaks: Any,
        labels: Any = None,
        include_lowest: bool = False,
        right: bool = True,
        dig_lab: int = 3,
    ) -> pd.Series:
        if self.breaks is None:
            self.breaks = _breaks(x, breaks)
        count = len(self.breaks) - 1
        codes = np.searchsorted(self.breaks, x, "left" if right else "right") - 1
        if include_lowest:
            codes[np.asarray(x) == self.breaks[0 if right else -1]] = 0 if right else count - 1
        if (is_outside := (codes < 0) | (codes >= count)).any():
            row = int(is_outside.argmax())
            cure = "Start the breaks at -Inf and end them at Inf, or pass include.lowest=TRUE"
            raise BadCell(float(np.asarray(x)[row]), row, f"is in none of the intervals. {cure}")
        if labels is False:
            return pd.Series(codes + 1)
        names = _interval_names(self.breaks, include_lowest, right, dig_lab) if labels is None else list(labels)
        if len(set(names)) != count or len(names) != count:
            raise ValueError(f"there are {count} intervals, so `labels` must have {count} different names")
        return pd.Series(pd.Categorical.from_codes(codes, names))


def _breaks(x: pd.Series, breaks: Any) -> np.ndarray:
    if np.asarray(breaks).dtype.kind not in "iuf":
        raise ValueError(
            "the breaks must be numbers. For dates write year(x), format(x, '%Y-%m') for months, or comparisons such "
            "as I(x >= '2024-03-01')"
        )
    if np.size(breaks) != 1:
        ordered = np.sort(np.asarray(breaks, float))
        if len(ordered) < 2 or not (ordered[1:] > ordered[:-1]).all():
            raise ValueError(f"the breaks {ordered.tolist()} must all differ. Use fewer")
        return ordered
    count, low, high = int(np.ravel(breaks)[0]), np.min(x), np.max(x)
    if not 2 <= count <= MAX_LEVELS or low == high:
        raise ValueError(f"it takes a column that varies, and a list of breaks or 2 to {MAX_LEVELS:,} intervals")
    margin = (high - low) / 1000
    return np.r_[low - margin, np.linspace(low, high, count + 1)[1:-1], high + margin]


def _interval_names(breaks: np.ndarray, include_lowest: bool, right: bool, least_digits: int) -> list[str]:
    for digits in range(min(least_digits, 17), 18):
        ends = [f"{end:.{digits}g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in zip(ends, ends[1:], strict=False)]
    if include_lowest:
        place = 0 if right else -1
        names[place] = f"[{names[place][1:-1]}]"
    return names


def check_basis(name: str, x: pd.Series, basis: np.ndarray, is_raw: bool) -> None:
    """Refuse columns that would be rounding noise, because `x` has too few different values for them."""
    width = basis.shape[1]
    if name == "poly" and not is_raw:
        is_noise = len(pd.unique(x[:1000])) <= width and len(pd.unique(x)) <= width
    else:
        is_noise = name == "bs" and bool((np.ptp(basis, axis=0) < 1e-12).any()) and len(pd.unique(x)) <= width
    if is_noise:
        count = len(pd.unique(x))
        cure = f"Use C() for a coefficient at each, or poly() with a degree of at most {count - 1}"
        raise ValueError(
            f"its {width} column(s) need at least {width + 1} different values, and there are {count}. "
            + (cure if count > 1 else "Remove the term")
        )
