"""The categories in which the outcome never varies, found from a model's own columns."""

from collections.abc import Iterator

import numpy as np

from cdajax.models import Model
from cdajax.models.priors.by_name import term_of
from cdajax.runtime.arrays import host_blocks


def _terms(names: list[str]) -> dict[str, list[int]]:
    """Return the columns of each term: ``a[x]:b[y]`` belongs to ``a:b``."""
    terms: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        terms.setdefault(term_of(name), []).append(column)
    return terms


def _tally(model: Model) -> dict[str, tuple[list[int], np.ndarray]]:
    """Return the columns of each term that marks categories, and the events and size of each: the baseline first."""
    design, y, size, *_ = model.rows
    # The model keeps (x − center)/scale; a row of the intercept's holds the centres.
    from_user = np.asarray(model.from_user)
    scale = np.diag(from_user)
    center = (from_user - np.diag(scale)).sum(axis=0)
    names = model.standardized_names[: model.width]  # a horseshoe is made for columns with few events
    found = {term: (columns, np.zeros((2, len(columns) + 1))) for term, columns in _terms(names).items()}
    for block in host_blocks(design):
        whole = design[block].dense()
        for term, (columns, totals) in list(found.items()):
            values = whole[:, columns] * scale[columns] + center[columns]
            is_marked = values > 0.5
            is_code = np.abs(values - np.rint(values).clip(-1, 1)).max() < 1e-6  # −1 is a sum contrast's last level
            is_lone = names[columns[0]] == term
            if not is_code or is_marked.sum(axis=1).max() > 1 or (is_lone and values.min() < -0.5):
                del found[term]
                continue
            category = is_marked @ np.arange(1, len(columns) + 1)
            totals += [np.bincount(category, column[block], len(columns) + 1) for column in (y, size)]
    return found


def _reference(model: Model, term: str, coded: list[str]) -> str:
    """Name the level of `term` that has no column."""
    levels = {f"{term}[{level}]" for level in model.description.recipe.memory.factors.get(term, [])} - set(coded)
    return f"`{levels.pop()}` (the reference level)" if len(levels) == 1 else f"the reference level of `{term}`"


def one_sided_categories(model: Model) -> Iterator[tuple[str, bool]]:
    """Yield each category that has no events or nothing but events: its name in words, and whether it has none."""
    for term, (columns, (events, size)) in _tally(model).items():
        if np.count_nonzero(size) < 2:
            continue
        if model.standardized_names[columns[0]] == term:
            names = [f"the rows where `{term}` is {value}" for value in (0, 1)]
        else:
            coded = [model.standardized_names[column] for column in columns]
            names = [_reference(model, term, coded), *(f"`{name}`" for name in coded)]
        for name, count, total in zip(names, events, size, strict=True):
            if total > 0 and (count == 0 or (model.family.has_trials and count == total)):
                yield name, bool(count == 0)
