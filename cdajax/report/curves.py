"""The curves of smooths and of time effects, with their bands."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cdajax.formulas.fields.base import Outline
from cdajax.formulas.language.formula import parse_formula
from cdajax.formulas.language.syntax import spell, ungroup
from cdajax.inference.predictor import Predictor
from cdajax.inference.saved_fits import without_data
from cdajax.models import Model
from cdajax.models.priors.by_name import term_of
from cdajax.terms import Term

MOST_CURVES = 6  # of one smooth, by the levels of a factor
_DRAWS = 1000
_ROWS = 200  # from which a curve's straight part is read


class Curves(NamedTuple):
    """The `bands` (curves, 3, points) of the field `name`: the 2.5%, 50% and 97.5% quantiles at each of the `points`.

    If they are a smooth's by a number, `multiplier` names it.
    """

    name: str
    axis: str
    points: Any
    labels: list
    bands: np.ndarray
    multiplier: str | None


def _straight_part(model: Model, term: Term, own: slice, outline: Outline, columns: list[str]) -> np.ndarray:
    """Return the effects (splines, coefficients) by which one curve's splines can stand in for its fixed terms."""
    if not outline.has_slope:
        columns = columns[1:]
    products = [*columns, ":".join(columns), ":".join(columns[::-1])]
    chosen = np.flatnonzero([term_of(name) in products for name in model.standardized_names])
    places, values = term.entries()
    rows = np.flatnonzero((places[:, 0] >= own.start) & (places[:, 0] < own.stop) & values.any(axis=1))
    rows = rows[:: -(-len(rows) // _ROWS) or 1]
    points = (outline.points - outline.points.mean()) / outline.points.std()
    lines = np.linalg.lstsq(outline.basis, np.column_stack([np.ones(len(points)), points * outline.has_slope]))[0]
    # The model's columns are centred, which the constant takes up.
    known = np.column_stack([term[rows].dense()[:, own] @ lines, np.ones(len(rows))])
    found = np.zeros((len(lines), model.reported_rows.design.count))
    found[:, chosen] = lines @ np.linalg.lstsq(known, model.reported_rows.design[rows].dense()[:, chosen])[0][:2]
    return found


def find_curves(model: Model, result: Any) -> Iterator[Curves]:
    """Yield each field that is a curve. A smooth includes its straight part, and has a mean of zero over its rows."""
    recipe, chains = model.description.recipe, min(result.posterior.sizes["chain"], _DRAWS)
    if not recipe.memory.fields:
        return
    predictor = Predictor(without_data(model), result, chains=chains, draws=-(-_DRAWS // chains))
    calls, terms = parse_formula(recipe.formula, recipe.memory.borrowed).fields, {t.name: t for t in model.groups}
    for name, field in recipe.memory.fields.items():
        outline, variable = field.outline(), f"u_{name}"
        if outline is None or not (predictor.has(variable) and predictor.has("beta")):
            continue
        columns = [spell(ungroup(calls[name].columns[own])) for own in field.columns if own in calls[name].columns]
        multiplier = columns[1] if len(columns) > 1 and outline.labels == [None] else None
        shares, size, curves = terms[name].transpose(model.rows.size), terms[name].count // len(outline.labels), []
        for first in range(0, terms[name].count, size)[:MOST_CURVES]:
            own = slice(first, first + size)
            if outline.basis is None:
                curves.append(predictor.entries(variable, outline.places))
                continue
            effects = predictor.entries(variable, np.arange(first, first + size))
            effects = effects + _straight_part(model, terms[name], own, outline, columns) @ model.standardized(
                predictor.beta
            )
            curves.append(outline.basis @ effects - (0 if multiplier else shares[own] @ effects / shares[own].sum()))
        bands = np.quantile(curves, [0.025, 0.5, 0.975], axis=-1).swapaxes(0, 1)
        yield Curves(name, columns[0], outline.points, outline.labels, bands, multiplier)
