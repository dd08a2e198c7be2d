"""Taking the columns that have a horseshoe prior out of a design, to be a group."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cdajax.errors import InputError
from cdajax.models.observations import Observations
from cdajax.models.priors.by_name import Shares
from cdajax.models.priors.coefficients import Horseshoe
from cdajax.models.priors.scales import HalfStudentT, positive
from cdajax.models.structures.horseshoe import Shrinkage
from cdajax.terms import Design, as_term
from cdajax.terms.scaling import measure_columns
from cdajax.terms.shrunk import Shrunk

NAME = "(shrunk)"  # no formula can give a group this name
_MOST_EXPECTED = 10


class Shrinking(NamedTuple):
    """The `observations` and the `shares` of priors for the other columns, and all that the shrunk ones need."""

    observations: Observations
    shares: Shares
    term: Shrunk
    structure: Shrinkage
    scale_prior: HalfStudentT


def has_horseshoe(prior: object) -> bool:
    return any(isinstance(each, Horseshoe) for each in (prior.values() if isinstance(prior, Mapping) else [prior]))


def _global_scale(prior: Horseshoe, count: int, information: float) -> float:
    """Return the τ at which the data would leave so many coefficients unshrunk as are expected."""
    if prior.global_scale is not None:
        if prior.expected is not None:
            raise InputError("The horseshoe has both `expected` and `global_scale`, which say the same. Give one.")
        return positive(prior, "global_scale")
    expected = min(count / 2, _MOST_EXPECTED) if prior.expected is None else positive(prior, "expected")
    if expected >= count:
        raise InputError(
            f"The horseshoe's `expected` is {expected:g}, but it must be less than its {count:,} columns. If most "
            "coefficients matter, use the default prior."
        )
    return float(f"{expected / (count - expected) / information**0.5:.7g}")


def take_shrunk(observations: Observations, shares: Shares) -> Shrinking | None:
    """Return None if no column has a horseshoe. One that is stated for all leaves the intercept its default."""
    own = [share for share in shares if isinstance(share[0], Horseshoe)]
    if not own:
        return None
    prior, (design, names, y, size, *_) = own[0][0], observations
    if any(other != prior for other, _ in own):
        raise InputError("`prior` has horseshoes that differ, but a model has one. Give each name the same.")
    scaling, is_chosen = measure_columns(design, size), np.zeros(design.count, bool)
    is_chosen[np.concatenate([places for _, places in own])] = True
    is_chosen &= np.arange(design.count) != scaling.intercept
    chosen, kept = np.flatnonzero(is_chosen).astype(np.int32), np.flatnonzero(~is_chosen).astype(np.int32)
    if not len(chosen):
        raise InputError("The horseshoe has no column to shrink, as it leaves the intercept alone. Add predictors.")

    others = [share for share in shares if not isinstance(share[0], Horseshoe)]
    # A prior that is stated for the intercept is for the columns as they are.
    is_centred = scaling.intercept is not None and not any(scaling.intercept in places for _, places in others)
    center, intercept = scaling.center * is_centred, np.zeros(max(len(kept), 1))
    if is_centred:
        intercept[kept == scaling.intercept] = 1 / scaling.scale[scaling.intercept]
    standard, places = design.standardized(center, scaling.scale), np.argsort(np.append(chosen, kept)).astype(np.int32)
    by_column = chosen, kept, places, scaling.scale[chosen], center[chosen], intercept
    term = Shrunk(standard, *by_column, count=len(chosen), name=NAME, has_scale=True)

    events = y.sum() * (1 - y.sum() / size.sum() if observations.chosen[1].has_trials else 1)
    variances = term.column_squares(size / size.sum()) - term.transpose(size / size.sum()) ** 2
    scale = _global_scale(prior, len(chosen), max(events, 1) * max(variances.mean(), 1 / size.sum()))
    slab_scale, slab_df = (np.float64(positive(prior, field)) for field in ("slab_scale", "slab_df"))
    structure = Shrinkage(slab_scale, slab_df, np.float64(scale), terms=(NAME,), count=len(chosen))

    picks = np.zeros((design.count, len(intercept)))
    picks[kept, np.arange(len(kept))] = 1
    rest = Design.of(as_term(design.predictor(picks)))
    observations = observations._replace(design=rest, names=tuple(names[j] for j in kept) or ("",))
    others = [(other, np.searchsorted(kept, places)) for other, places in others]
    return Shrinking(observations, others, term, structure, HalfStudentT(1, scale))
