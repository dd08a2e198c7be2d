"""The packed cubic term is the sum of the rows' own, however the design is stored."""

import jax
import numpy as np
import pytest
from scipy import sparse

import cdajax
from cdajax.adaptation.survey import survey_rows
from cdajax.adaptation.thinning import build_thinning
from cdajax.calibration.cubic import Cubic, third_derivatives
from tests.checks import Z_LIMIT, errors_between

ROWS = 20_000


def table():
    rng, rows = np.random.default_rng(0), ROWS
    columns = {"x": rng.normal(5, 2, rows), "a": rng.integers(0, 30, rows), "b": rng.integers(0, 18, rows)}
    return columns | {"z": rng.random(rows), "y": rng.poisson(0.3 * np.exp(0.2 * (columns["x"] - 5)))}


def scattered():
    X = sparse.hstack(
        [np.ones((ROWS, 1)), sparse.random_array((ROWS, 75), density=0.02, random_state=np.random.default_rng(0))]
    )
    return cdajax.from_arrays(X, table()["y"], family="poisson")


MODELS = {
    "dense": lambda: cdajax.from_formula("y ~ x * z", table(), family="poisson"),
    "indexed": lambda: cdajax.from_formula("y ~ x + C(a) + z + C(b)", table(), family="poisson"),
    "scattered": scattered,
}


@pytest.mark.parametrize("name", MODELS)
def test_the_term_is_the_sum_over_the_included_rows(name):
    model, rng = MODELS[name](), np.random.default_rng(1)
    assert all(term.is_dense for term in model.terms) == (name == "dense")
    (center, scale), X = model.approximation[:2], model.rows.design.dense()
    is_included = rng.random(len(X)) < 0.8
    cubic = Cubic.of(third_derivatives(model, center, scale, is_included))
    for point in rng.normal(size=(3, len(center))):
        expected = (is_included * model.rows.size * np.exp(X @ center)) @ (X @ scale @ point) ** 3 / 6
        assert sum(map(np.sum, cubic.terms(point))) == pytest.approx(expected, abs=1e-9)


def test_a_term_that_rounding_would_spoil_is_not_used():
    """A factor that is given twice leaves directions which only the prior bounds."""
    for scale, degree in [(3, 3), (1e4, 2)]:
        columns = table() | {"again": table()["a"]}
        model = cdajax.from_formula("y ~ x + C(a) + C(again)", columns, family="poisson", prior=cdajax.Normal(0, scale))
        assert build_thinning(model, survey_rows(model, *model.approximation[:2])).expansion.degree == degree


@pytest.mark.long
def test_a_wide_model_with_the_cubic_term_agrees_with_nuts():
    model = MODELS["indexed"]()
    (_, parameters), _ = cdajax.calibration_adaptation(model).run(jax.random.key(0), model.initial_position())
    assert parameters["judge"].expansion.degree == 3
    ours, nuts = (cdajax.sample(model, draws=5000, sampler=name, progress=False) for name in ("cda", "nuts"))
    assert ours.posterior.attrs["problems"] == ""
    assert errors_between(ours.posterior["beta"].values, nuts.posterior["beta"].values).max() < Z_LIMIT
