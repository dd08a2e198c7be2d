import jax
import numpy as np
import pandas as pd
import pytest

import cdajax

X = np.column_stack([np.ones(6), [0.5, 1, 2, 3, 4, 5]])
Y = np.array([0, 1, 0, 0, 1, 0])


def changed(values, row, value):
    values = np.array(values, float)
    values[row] = value
    return values


@pytest.fixture(autouse=True)
def no_compiling():
    jax.clear_caches()
    with jax.no_tracing(True):
        yield


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"X": changed(X, (3, 1), np.nan)}, "`x1` has nan in row 3"),
        ({"X": changed(X, (2, 1), -np.inf)}, "`x1` has -inf in row 2"),
        ({"X": changed(X, (2, 1), 1e200)}, "`x1` has 1e.200 in row 2.*Rescale"),
        ({"X": np.ma.masked_equal(X, 3)}, "`x1` has nan in row 3"),
        ({"X": X[:, 1]}, r"shape \(6,\).*x\[:, None\]"),
        ({"X": X[:0], "y": Y[:0]}, "no rows"),
        ({"X": [["a", "b"]] * 6}, "real numbers.*from_formula"),
        ({"X": X * 1j}, "real numbers"),
        ({"names": ["a", "a"]}, "a name of its own"),
        ({"y": Y[:5]}, r"`y` has shape \(5,\), but `X` has 6 rows"),
        ({"y": changed(Y, 4, np.nan)}, "`y` has nan in row 4"),
        ({"y": changed(Y, 4, 2)}, "`y` has 2 in row 4, but family 'bernoulli' takes 0 or 1.*'binomial'"),
        ({"y": changed(Y, 0, -1), "family": "poisson"}, "`y` has -1 in row 0.*counts"),
        ({"y": changed(Y, 0, 0.5), "family": "negative_binomial"}, "`y` has 0.5 in row 0.*counts"),
        ({"y": changed(Y, 2, 4), "family": "binomial", "trials": 3}, "`y` has 4 in row 2.*its 3 trials"),
        ({"family": "binomial", "trials": changed(Y + 1, 1, 2.5)}, "`trials` has 2.5 in row 1"),
        ({"family": "binomial"}, "needs `trials`"),
        ({"trials": 3}, "takes no `trials`.*'binomial'"),
        ({"weights": changed(Y, 5, -1)}, "`weights` has -1 in row 5"),
        ({"weights": [1, 2]}, r"`weights` has shape \(2,\)"),
        ({"weights": 0}, "every row has zero weight"),
        ({"offset": changed(Y, 1, np.inf)}, "`offset` has inf in row 1"),
        ({"exposure": 2}, "no meaning with the logit link.*'cloglog'"),
        ({"family": "poisson", "exposure": 1 - Y}, r"`exposure` has 0 in row 1 \(and 1 more.*has events"),
        ({"family": "poisson", "exposure": -1}, "cannot be negative"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"family": "poisson", "link": "logit"}, "no link 'logit'.*choices are 'log'"),
        ({"link": "log"}, "choices are 'logit', 'probit', 'cloglog'"),
        ({"prior": cdajax.Normal(0, [1, 2, 3])}, "one for each of the 2 coefficients"),
        ({"prior": cdajax.Normal(0, [1, 0])}, "`scale` is 0 for `x1`"),
        ({"prior": cdajax.StudentT(-1)}, "`df` is -1"),
        ({"prior": "flat"}, r"cdajax.Flat\(\)"),
    ],
)
def test_bad_input_names_its_cause(keywords, message):
    with pytest.raises(cdajax.InputError, match=message):
        cdajax.from_arrays(**{"X": X, "y": Y} | keywords)


def test_a_formula_error_names_the_users_column_and_row():
    frame = pd.DataFrame({"claims": [0, 1, 0, 7], "age": [1, np.nan, 3, 4]})
    with pytest.raises(cdajax.InputError, match="`claims` has 7 in row 3"):
        cdajax.from_formula("claims ~ age", frame, drop_missing=True)
    with pytest.raises(cdajax.InputError, match="Did you mean 'age'"):
        cdajax.from_formula("claims ~ agee", frame)


def rare_table(num_rows=20_000):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=num_rows) * 1e9, "b": rng.normal(5, 1, num_rows) * 1e-6})
    frame["y"] = (rng.random(num_rows) < 0.002).astype(int)
    frame["rare"] = (frame.index == frame.index[frame.y == 0][0]).astype(int)
    frame["cut"] = (frame.a / 1e9 + frame.b / 1e-6 > 8).astype(int)
    return frame.assign(none=0, every=1, twice=2 * frame.b + 1e-6)


@pytest.mark.parametrize(
    "formula, family, message",
    [
        ("none ~ a", "bernoulli", "no events"),
        ("none ~ a", "poisson", "no events"),
        ("every ~ a", "bernoulli", "every trial is an event"),
        ("y ~ a + b + rare", "bernoulli", "separation.*perfectly: `rare`\\."),
        ("y ~ a + b + rare", "poisson", "separation.*perfectly: `rare`\\."),
        ("cut ~ a + b", "bernoulli", "separation.*`a`, `b`"),
        ("y ~ a + b + twice", "bernoulli", "collinear, or all zero: `Intercept`, `b`, `twice`\\."),
        ("y ~ a + none", "bernoulli", "collinear, or all zero: `none`\\."),
    ],
)
def test_an_improper_posterior_is_refused(formula, family, message):
    with pytest.raises(cdajax.InputError, match=f"improper.*{message}.*proper prior"):
        cdajax.from_formula(formula, rare_table(), family=family, prior=cdajax.Flat())


def test_one_row_against_the_separation_makes_it_proper():
    frame = rare_table()
    frame.loc[(frame.a.abs() / 1e9 + (frame.b / 1e-6 - 5).abs()).idxmin(), "cut"] = 1
    assert cdajax.from_formula("cut ~ a + b", frame, prior=cdajax.Flat()).names == ("Intercept", "a", "b")
    assert cdajax.from_formula("every ~ a", frame, family="poisson", prior=cdajax.Flat()).names == ("Intercept", "a")
