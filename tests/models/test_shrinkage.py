"""The horseshoe on sparse columns, and the errors of priors by name."""

import tracemalloc

import jax
import numpy as np
import pytest
from scipy import sparse

import cdajax
from cdajax.terms.ragged import Ragged
from tests.inference.fits import made_up_fit, table


def unequal_rows(rows, width, seed=0):
    """An intercept, 0/1 columns and others. A few rows are full, and many have the intercept alone."""
    rng = np.random.default_rng(seed)
    lengths = np.where(np.arange(rows) % 500 == 7, width - 1, rng.geometric(0.3, rows) - 1)
    columns = np.concatenate([[0, *1 + rng.choice(width - 1, length, replace=False)] for length in lengths])
    values = np.where(columns % 2, rng.normal(1, 1, len(columns)), 1)
    X = sparse.csr_array((values, columns, np.append(0, np.cumsum(lengths + 1))), (rows, width))
    return X, 1 * (rng.random(rows) < 0.05)


def has_ragged(model):
    return any(isinstance(term, Ragged) for term in model.shrunk.design.terms)


def test_sparse_and_dense_columns_give_one_density_gradient_and_prediction():
    X, y = unequal_rows(600, 300)
    models = [cdajax.from_arrays(own, y, prior=cdajax.Horseshoe(5)) for own in (X, X.toarray())]
    assert has_ragged(models[0]) and not has_ragged(models[1])
    rng = np.random.default_rng(0)
    at = {"beta": rng.normal(0, 0.1, 300), "log_local_scale": rng.normal(size=299)}
    at |= {"log_sd_(shrunk)": -2.0, "log_slab_scale": 0.3}
    found, expected = (jax.jit(jax.value_and_grad(model.logdensity_fn))(at) for model in models)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-8), found, expected)

    result = made_up_fit(models[0], draws=3)
    for new in (None, X, X.tocoo(), X.toarray()):
        eta = cdajax.predict(models[0], result, new, kind="link")
        np.testing.assert_allclose(eta, result.posterior["beta"].values @ X.toarray().T, atol=1e-9)


def test_ragged_rows_are_the_matrix_that_they_came_from():
    X, _ = unequal_rows(600, 70)
    X = sparse.vstack([X[:, 1:], sparse.csr_array((2, 69))], "csr")
    term, dense, rng = Ragged.of(X), X.toarray(), np.random.default_rng(0)
    weights, effects, some = rng.random(602), rng.normal(size=69), np.array([601, 7, 7, 3])
    np.testing.assert_array_equal(term[some].dense(), dense[some])
    np.testing.assert_allclose(term.predictor(effects), dense @ effects, atol=1e-12)
    np.testing.assert_allclose(term.transpose(weights), weights @ dense)
    np.testing.assert_allclose(term.column_squares(weights), weights @ dense**2)
    np.testing.assert_allclose(term.variances(effects**2), dense**2 @ effects**2)
    mean, variance, is_binary = term.moments(weights)
    np.testing.assert_allclose(mean, np.average(dense, 0, weights))
    np.testing.assert_allclose(variance, np.cov(dense.T, aweights=weights, ddof=0).diagonal())
    np.testing.assert_array_equal(is_binary, np.arange(69) % 2 == 1)
    value, slopes = jax.jit(jax.value_and_grad(lambda u: weights @ term.for_passes().predictor(u)))(effects)
    np.testing.assert_allclose(np.append(slopes, value), np.append(weights @ dense, weights @ dense @ effects))


@pytest.mark.filterwarnings("ignore::cdajax.FitWarning")
@pytest.mark.parametrize("is_fitted", [False, pytest.param(True, marks=pytest.mark.long)])
def test_sparse_columns_are_never_made_dense(is_fitted, tmp_path):
    """Padding every row to the longest would take as much room."""
    X, y = unequal_rows(20_000, 6000)
    tracemalloc.start()
    try:
        model = cdajax.from_arrays(X, y, prior=cdajax.Horseshoe(5))
        if is_fitted:
            result = cdajax.sample(model, chains=1, draws=10, warmup=0, checkpoint=tmp_path, progress=False)
        else:
            result = cdajax.sample_prior(model, draws=4)
        cdajax.predict(model, result, X, interval=0.9)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * np.prod(X.shape) / 6


NORMAL, HORSESHOE = cdajax.Normal(0, 1), cdajax.Horseshoe()


@pytest.mark.parametrize(
    "terms, prior, message",
    [
        ("x + np.log(t)", {"np.lg(t)": NORMAL}, r"no coefficient or term 'np.lg\(t\)'.*'np.log\(t\)'"),
        ("a", {"a[z]": NORMAL}, r"no coefficient or term 'a\[z\]'.*'a\[[vw]\]'"),
        ("s(x)", {"s(z)": cdajax.HalfStudentT()}, r"no coefficient or term 's\(z\)'.*'s\(x\)'"),
        ("s(x)", {"s(x)": NORMAL}, "learned standard deviation.*HalfStudentT"),
        ("(1|g)", {"sd_g": HORSESHOE}, "learned standard deviation.*HalfStudentT"),
        ("x", {"x": cdajax.HalfStudentT()}, "'x' is a coefficient.*Normal"),
        ("x", {"x": 2.5}, "'x' is a coefficient.*Normal"),
        ("(x|g)", {"corr_g": cdajax.LKJ(2)}, "correlation_prior"),
        ("x:z", {"x:z": NORMAL, "z:x": cdajax.Normal(0, 2)}, "both 'x:z' and 'z:x'|both 'z:x' and 'x:z'"),
        ("(1|g)", {"g": cdajax.HalfStudentT(), "sd_g": cdajax.HalfStudentT(1, 1)}, "both 'g' and 'sd_g'"),
        ("x + z", {"x": cdajax.Flat(), "z": cdajax.StudentT(3, 0, 1)}, "Flat and StudentT.*wide Normal"),
        ("x + z", {"x": HORSESHOE, "z": cdajax.Horseshoe(slab_df=9)}, "horseshoes that differ"),
        ("x + z", cdajax.Horseshoe(2), "less than its 2 columns"),
        ("x + z", cdajax.Horseshoe(1, global_scale=1), "Give one"),
        ("x + z", cdajax.Horseshoe(-1), "`expected` is -1.*positive"),
        ("x + z", cdajax.Horseshoe(slab_scale=np.nan), "`slab_scale` is nan"),
        ("x + z", cdajax.Horseshoe(slab_df="four"), "`slab_df` is 'four'"),
        ("1", HORSESHOE, "no column to shrink"),
    ],
)
def test_a_bad_prior_is_named_with_its_cure(terms, prior, message):
    with pytest.raises(cdajax.InputError, match=message):
        cdajax.from_formula(f"y ~ {terms}", table(), prior=prior)


def test_a_horseshoe_cannot_be_given_afterwards():
    for before, after in (None, HORSESHOE), (None, {"x": HORSESHOE}), (HORSESHOE, NORMAL):
        with pytest.raises(cdajax.InputError, match="Build the model"):
            cdajax.from_formula("y ~ x + z", table(), prior=before).given(prior=after)


def test_a_name_may_be_a_coefficients_and_a_groups():
    """The kind of prior says which is meant."""
    priors = [{"h": NORMAL}, {"h": cdajax.HalfStudentT(1, 1)}, {"h": NORMAL, "sd_h": cdajax.HalfStudentT(1, 1)}]
    models = [cdajax.from_formula("y ~ h + (1|h)", table(), prior=prior) for prior in priors]
    texts = [dict(model.description.priors) for model in models]
    assert [own["h"] == "Normal(0, 1)" for own in texts] == [True, False, True]
    assert [own["sd_h"] == "half-t(1, 0, 1)" for own in texts] == [False, True, True]
