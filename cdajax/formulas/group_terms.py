"""The terms that a formula's bars stand for, as in ``(1 + x|g)``."""

from collections.abc import Iterator

import numpy as np

from cdajax.errors import InputError
from cdajax.formulas.codings import choose_codings
from cdajax.formulas.contrasts import fixed_design
from cdajax.formulas.language.evaluator import Evaluator
from cdajax.formulas.language.factors import Factor
from cdajax.formulas.language.formula import Bar, Formula
from cdajax.models.structures.correlated import Correlated
from cdajax.tables.values import check_finite
from cdajax.terms import Levels

_MOST_EFFECTS = 20  # for each level, from one bar


def _slopes(parsed: Formula, bar: Bar, evaluator: Evaluator) -> Iterator[tuple[str, np.ndarray | None]]:
    """Yield each effect's name and what multiplies it. An intercept has neither."""
    values = {label: evaluator.predictor(parsed.variables[label]) for slope in bar.slopes for label in slope}
    factors = {label for label, value in values.items() if isinstance(value, Factor)}
    for slope in bar.new_slopes:
        if all(isinstance(values[label], np.ndarray) and values[label].ndim == 1 for label in slope):  # type: ignore
            with np.errstate(all="ignore"):
                product = np.prod([values[label] for label in slope], axis=0) if slope else None  # type: ignore
            yield ":".join(slope), None if product is None else check_finite(product, ":".join(slope), evaluator.places)
            continue
        place = bar.slopes.index(slope)
        before, so_far = (choose_codings(list(bar.slopes[:end]), factors, set()) for end in (place, place + 1))
        design, names = fixed_design([own for own in so_far if own not in before], values, len(evaluator.places))
        if design.count > _MOST_EFFECTS:
            raise InputError(
                f"{bar.text} would give each level {design.count:,} effects, and the limit is {_MOST_EFFECTS}. For a "
                f"factor with many levels write (1|{':'.join(bar.factor + slope)}), whose effects share one sd."
            )
        for name, column in zip(names, design.dense().T, strict=True):
            yield ("", None) if name == "Intercept" else (name, column.astype(float))


def group_terms(parsed: Formula, bar: Bar, evaluator: Evaluator) -> Iterator[tuple[Levels, list]]:
    """Yield each term, with the labels of the levels that the model does not know yet."""
    factors = [evaluator.labels(parsed.variables[label]) for label in bar.factor]
    for effect, covariate in _slopes(parsed, bar, evaluator):
        name = "|".join(filter(None, [effect, ":".join(bar.factor)]))
        codes, count, labels = evaluator.group_levels(name, factors, covariate is not None)
        yield Levels(codes, covariate, count=count, name=name, has_scale=True), labels


def correlate(bar: Bar, terms: list[Levels], taken: list[str]) -> Correlated:
    """Return the prior of one bar's `terms` on the training rows. Other bars have the names that are `taken`."""
    grouping = ":".join(bar.factor)
    effects = tuple(term.name.removesuffix(grouping).removesuffix("|") or "Intercept" for term in terms)
    if len(terms) > _MOST_EFFECTS:
        raise InputError(f"{bar.text} has {len(terms)} correlated effects, and the limit is {_MOST_EFFECTS}. Write ||.")
    for effect, term in zip(effects, terms, strict=True):
        if term.covariate is not None and term.level_values(term.covariate) is not None:
            raise InputError(
                f"In {bar.text}, {effect!r} is constant within every level of {grouping!r}, so no level shows a slope "
                f"on it. Make it a fixed effect alone, beside (1|{grouping})."
            )
    names = tuple(term.name for term in terms)
    name = names[0] if grouping in taken else grouping
    return Correlated(name, effects, np.float64(1), terms=names, count=sum(term.count for term in terms))
