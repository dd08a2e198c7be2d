"""How a model's columns are stored changes nothing that users see."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special, stats

import cdajax
from cdajax.sampling.checkpoints.identity import fingerprint
from cdajax.terms.base import row_arrays
from tests.checks import PROBABILITIES, Z_LIMIT, errors_against_truth
from tests.formulas.designs import build_design


def table(rows=2000):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.integers(0, 4, rows) / 2, "a": rng.integers(0, 20, rows), "w": rng.random(rows)})
    frame["b"], frame["g"] = rng.choice(list("pqr"), rows), rng.integers(0, 5, rows)
    return frame.assign(y=rng.poisson(0.3, rows))


@pytest.mark.parametrize(
    "terms, kinds",
    [
        ("x", ["Dense"]),
        ("x + C(a) + b", ["Dense", "Levels", "Dense"]),
        ("0 + C(a):b + x", ["Levels", "Dense"]),
        ("C(a, Treatment(7))*b", ["Dense", "Levels", "Dense", "Levels"]),
        ("S(a) + x:C(a)", ["Dense"]),
        ("C(a) + (1|g)", ["Dense", "Levels", "Levels"]),
    ],
)
def test_a_factor_of_many_levels_is_an_index_with_the_names_priors_and_identity_of_its_columns(terms, kinds):
    import formulae

    frame, keywords = table(), {"family": "poisson", "weights": "w"}
    model = cdajax.from_formula(f"y ~ {terms}", frame, **keywords)
    X = formulae.design_matrices(f"y ~ {terms}", frame).common.as_dataframe()
    groups = frame["g"] if "|" in terms else None
    keywords |= {"weights": frame["w"], "groups": groups, "names": list(X.columns)}
    written = cdajax.from_arrays(np.ascontiguousarray(X), frame["y"], **keywords)
    assert [type(term).__name__ for term in model.terms] == kinds
    assert (model.names, model.description.priors) == (written.names, written.description.priors)
    assert fingerprint(model) == fingerprint(written), "a checkpoint of the first release knows its model by this"


def test_the_memory_of_a_factor_does_not_grow_with_its_levels():
    frame = {"y": np.arange(5000) % 2, "a": np.arange(5000) % 1000}
    design = build_design("y ~ C(a)", frame, columns={}).design
    assert design.count == 1000 and sum(array.nbytes for array in row_arrays(design)) <= 13 * 5000


def rates(is_sparse):
    """Twenty Poisson rates, of which the first is rare. Under a flat prior each is a gamma variable."""
    rng = np.random.default_rng(0)
    level, exposure = np.arange(40_000) % 20, rng.uniform(0.5, 1.5, 40_000)
    y = np.where(level == 0, np.arange(40_000) < 80, rng.poisson(0.1 * exposure))
    keywords = {"family": "poisson", "exposure": exposure, "prior": cdajax.Flat()}
    if is_sparse:
        model = cdajax.from_arrays(sparse.eye_array(20, format="csr")[level], y, **keywords)
    else:
        model = cdajax.from_formula("y ~ C(level)", {"y": y, "level": level}, **keywords)
    return model, np.bincount(level, y), np.bincount(level, exposure)


@pytest.mark.parametrize(
    "is_sparse, keywords",
    [
        (False, {}),
        *(pytest.param(*case, marks=pytest.mark.long) for case in [(True, {}), (False, {"dtype": "float32"})]),
    ],
)
def test_the_default_fit_is_exact_on_an_index_and_on_a_sparse_matrix(is_sparse, keywords):
    model, events, exposures = rates(is_sparse)
    assert not model.terms[-1].is_dense
    result = cdajax.sample(model, draws=5000, progress=False, **keywords)
    assert result.posterior.attrs["problems"] == "" and result.sample_stats["rows_read"].median() < 40_000
    new = sparse.eye_array(20) if is_sparse else {"level": np.arange(20)}
    draws = cdajax.predict(model, result, new, kind="link", exposure=exposures).values[..., :4]
    quantiles = np.log(stats.gamma.ppf(np.array(PROBABILITIES)[:, None], events[:4]))
    truth = special.digamma(events[:4]), np.sqrt(special.polygamma(1, events[:4])), quantiles
    assert errors_against_truth(draws, *truth).max() < Z_LIMIT


def test_a_sparse_matrix_gives_the_model_of_its_dense_form():
    rng = np.random.default_rng(0)
    X = np.column_stack(
        [np.ones(300), 1e6 + rng.normal(size=300), np.eye(30)[np.arange(300) % 30] * rng.random((300, 1))]
    )
    y = rng.random(300) < 0.3
    model, written = (cdajax.from_arrays(matrix, y) for matrix in (sparse.csc_matrix(X), X))
    assert not model.terms[0].is_dense and model.description.priors == written.description.priors
    assert_allclose(model.initial_position()["beta"], position := written.initial_position()["beta"], rtol=1e-8)
    densities = (jax.jit(each.logdensity_fn)({"beta": position}) for each in (model, written))
    assert_allclose(*densities, rtol=1e-12)


def test_a_bad_entry_of_a_sparse_matrix_is_named():
    X = sparse.lil_array(np.eye(30))
    X[17, 4] = np.nan
    with pytest.raises(cdajax.InputError, match="`x4` has nan in row 17"):
        cdajax.from_arrays(X, np.arange(30) % 2)
