"""A formula's terms written out as plain arrays, which are easy to compare."""

from types import SimpleNamespace

import pandas as pd

from cdajax.formulas.training import read_training


def written_out(inputs, **more):
    return SimpleNamespace(**inputs._asdict() | {"X": inputs.design.dense() if inputs.names else None} | more)


def build_design(formula, frame, *, columns, drop_missing=False, namespace=None):
    inputs, recipe = read_training(
        formula, frame, columns=columns, drop_missing=drop_missing, namespace=namespace or {}
    )
    groups = {
        term.name: SimpleNamespace(
            labels=pd.Categorical.from_codes(term.index, inputs.levels[term.name]), covariate=term.covariate
        )
        for term in inputs.groups
    }
    return written_out(inputs, groups=groups, rows=inputs.place.kept, recipe=recipe)
