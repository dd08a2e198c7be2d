import datetime
import json
from dataclasses import replace

import formulae
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdajax.errors import InputError
from cdajax.formulas.json_form import read_recipe, write_recipe
from cdajax.formulas.new_table import NewTable
from tests.formulas.designs import build_design, written_out
from tests.inference.fits import table

TRAINING, NEW = table(80), table(9, seed=1)


def learn(formula, frame=TRAINING, **namespace):
    return build_design(formula, frame, columns={}, namespace=namespace)


def stored(recipe, **namespace):
    return read_recipe(json.loads(json.dumps(write_recipe(recipe))), namespace)


def apply(recipe, frame, rows=slice(None), given=None, parts=("groups",), drop_missing=False):
    inputs = NewTable(recipe, frame, given or {}, parts, drop_missing).block(rows)
    return written_out(inputs, groups={term.name: term for term in inputs.groups})


@pytest.mark.parametrize(
    "terms",
    [
        "x*a", "0 + a:g", "C(h) + S(a) + T(g, 'r')", "center(x) + scale(z):a", "poly(x, 3)", "poly(x, 2, raw=True)",
        "bs(x, df=5)", "cr(x, df=4)", "cc(x, period=2, df=4)", "tp(x, df=4)", "scale(np.log(t)) + I(x > 3)",
    ],
)  # fmt: skip
def test_new_data_get_the_columns_that_formulae_gives_them(terms):
    if terms[:3] in ("cr(", "cc(", "tp("):
        pytest.importorskip("formulae", "0.8")
    new = NEW.assign(x=NEW.x * 2 - 3)  # beyond the training range too
    expected = formulae.design_matrices(f"y ~ {terms}", TRAINING).common.evaluate_new_data(new).design_matrix
    recipe = learn(f"y ~ {terms}").recipe
    for own in (recipe, stored(recipe)):
        assert_allclose(apply(own, new.drop(columns="y")).X, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        "I(x - x.mean())", "I((x - np.mean(x)) / z.std())", "I(x > np.median(x))", "binary(a) + B(g, 's')",
        "bs(x, knots=np.quantile(x, c(0.3, 0.6)))", "bs(x, knots=knots)", "np.clip(x, -np.inf, np.quantile(x, 0.5))",
        "I(a == 'w') + a['v']", "factor(a, levels=c('w', 'v', 'u')) + relevel(g, 's')", "C(np.digitize(x, knots))",
        "I(x * shift)", "np.isin(g, c('p', 'q'))", "scale(x - np.max(x))", "ifelse(x > 3, 'high', 'low')",
    ],
)  # fmt: skip
def test_a_training_row_on_its_own_gets_its_training_columns(terms):
    design = learn(f"y ~ {terms}", knots=np.array([2.5, 3.5]), shift=3)
    for recipe in (design.recipe, stored(design.recipe)):
        for row in (0, 1, 2, 79):
            assert_allclose(apply(recipe, TRAINING.iloc[[row]]).X[0], design.X[row], atol=1e-12)


def test_summaries_and_the_callers_numbers_are_those_of_training():
    knots = np.array([1.0])
    recipe = learn("y ~ 0 + I(x - z.mean()) + np.digitize(x, knots)", knots=knots).recipe
    knots[0] = 99
    assert_allclose(apply(recipe, {"x": [5.0]}).X, [[5 - TRAINING.z.mean(), 1]])


@pytest.mark.parametrize(
    "term",
    [
        "np.cumsum(x)", "np.argsort(x)", "standardise(x)", "winsorise(x)", "share(x, g)", "pd.qcut(x, 3)",
        "pd.cut(x, 3)", "np.arange(80)", "closure(x)", "basis", "listed", "scale(np.sort(x))", "np.isin(h, k)",
        "offset(np.cumsum(x))", "(1|np.sort(h))",
    ],
)  # fmt: skip
def test_terms_that_depend_on_other_rows_fit_but_refuse_to_predict(term):
    namespace = {
        "pd": pd,
        "standardise": lambda x: (x - x.mean()) / x.std(),
        "winsorise": lambda x: x.clip(upper=x.quantile(0.99)),
        "share": lambda x, g: x / x.groupby(g).transform("sum"),
        "closure": lambda x: x + TRAINING.z.to_numpy(),
        "basis": TRAINING[["x", "z"]].to_numpy(),
        "listed": TRAINING.x.tolist(),
    }
    recipe = learn(f"y ~ {term}", **namespace).recipe
    for own in (recipe, stored(recipe, **namespace)):
        with pytest.raises(InputError, match="cannot predict for new data.*as a column of both tables"):
            apply(own, table(80, seed=2))


def test_the_response_may_depend_on_other_rows():
    assert_allclose(apply(learn("I(np.argsort(z) > 9) ~ 0 + x").recipe, {"x": [2]}).X, [[2]])


def test_the_callers_functions_work_live_and_must_be_supplied_to_a_saved_recipe():
    namespace = {"log": lambda x: 2 * x, "pd": pd}
    recipe = learn("y ~ 0 + pd.cut(x, c(-9, 3, 9)) + log(x)", **namespace).recipe
    for own in (recipe, stored(recipe, log=namespace["log"], **{"pd.cut": pd.cut})):
        assert_allclose(apply(own, {"x": [4.0]}).X, [[0, 1, 8]])
    with pytest.raises(InputError, match=r"uses 'log'.*namespace=\{'log'"):
        apply(stored(recipe, **{"pd.cut": pd.cut}), {"x": [4.0]})


@pytest.mark.parametrize("call", ["np.savetxt('{}', x)", "np.lib.npyio.savetxt('{}', x)", "pd.Series.to_csv(x, '{}')"])
def test_a_stored_formula_calls_nothing_outside_its_scope(call, tmp_path):
    recipe = replace(stored(learn("y ~ x").recipe, pd=pd), formula=f"y ~ {call.format((tmp_path / 'f').as_posix())}")
    with pytest.raises(InputError, match="not among the functions that a saved fit may call"):
        apply(recipe, NEW)
    assert not list(tmp_path.iterdir())


def test_a_transform_whose_stored_settings_are_no_longer_read_is_refused():
    recipe = stored(learn("y ~ poly(x, 2)").recipe)
    state = recipe.memory.transforms["poly(x, 2)"].state
    state["renamed"] = state.pop("alpha")
    with pytest.raises(InputError, match="version of formulae"):
        apply(recipe, NEW)


DAYS = [datetime.date(2024, 1, 2), datetime.date(2024, 1, 3)]


@pytest.mark.parametrize(
    ("training", "second"),
    [
        ([False, True], ["TRUE", "yes", 1, True]),
        (["No", "Yes"], ["yes", "YES", " Yes", True]),
        ([1, 2], [2.0, "2", "002", np.uint8(2)]),
        ([0.5, 1.5], ["1.5"]),
        (["12", "13"], [13, 13.0]),
        (["DE", "NA"], ["NA"]),
        ([2**60, 2**60 + 1], [str(2**60 + 1), 2**60 + 1]),
        (pd.Categorical(["b ", "a "], ["b ", "a "]), ["a ", "a"]),
        (DAYS, ["2024-01-03", "2024-01-03 00:00:00", pd.Timestamp(DAYS[1]), DAYS[1]]),
        (pd.to_datetime(DAYS), ["2024-01-03", DAYS[1]]),
        (pd.to_datetime(DAYS).tz_localize("Europe/Paris"), ["2024-01-02T23:00Z"]),
    ],
)
def test_a_level_is_found_however_it_is_typed(training, second):
    recipe = learn("y ~ C(v) + (1|v)", {"y": [0, 1], "v": pd.Series(training)}).recipe
    for own in (recipe, stored(recipe)):
        for column in [*([value] for value in second), pd.Categorical(second[:1])]:
            block = apply(own, {"v": column})
            assert block.X.tolist() == [[1, 1]] and block.groups["v"].index.tolist() == [1]


def test_comparisons_use_the_training_order_and_spelling():
    sizes = pd.Categorical(["small", "medium", "large"], ["small", "medium", "large"], ordered=True)
    recipe = learn("y ~ I(s > 'medium') + I(q == 'Yes')", {"y": [0, 1, 0], "s": sizes, "q": ["Yes", "No", "No"]})
    assert apply(stored(recipe.recipe), {"s": ["small", "large"], "q": ["yes", "no"]}).X.tolist() == [
        [1, 0, 1],
        [1, 1, 0],
    ]
    with pytest.raises(InputError, match="'huge' in row 0, which has no place in the order"):
        apply(recipe.recipe, {"s": ["huge"], "q": ["no"]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a": ["u", "W"]}, "'a' has the level 'W' in row 1.*Did you mean 'w'"),
        ({"h": [0, 7]}, r"'C\(h\)' has the level '7' in row 1"),
        ({"x": ["1", "oops"]}, "'x' has 'oops' in row 1"),
        ({"x": [1, None]}, "missing in 1 of 2 rows.*drop_missing"),
        ({"t": [1, 0]}, r"'np.log\(t\)' is -inf in row 1"),
        ({"zip": [7, 10]}, "text such as '007'.*Read it as text"),
        ({"plan": [1.1, 1.1]}, "text such as '1.10'"),
        ({"flag": ["true", "maybe"]}, "'maybe' in row 1"),
    ],
)
def test_bad_new_data(change, message):
    training = TRAINING.assign(zip=["007", "010"] * 40, plan=["1.1", "1.10"] * 40, flag=TRAINING.x > 3)
    recipe = learn("y ~ x + a + C(h) + np.log(t) + flag + (1|zip) + (1|plan)", training).recipe
    with pytest.raises(InputError, match=message):
        apply(recipe, training.iloc[:2].assign(**change))
    with pytest.raises(InputError, match="no column 'x'"):
        apply(recipe, training.drop(columns="x"))


def test_one_new_id_that_is_a_word_does_not_hide_the_numbers():
    block = apply(learn("y ~ (1|h)").recipe, {"h": ["2", "A7", "0", "9", "A7"]})
    assert block.groups["h"].index[[0, 2]].tolist() == [2, 0]
    assert [block.levels["h"][code - 3] for code in block.groups["h"].index[[1, 3, 4]]] == [("A7",), (9,), ("A7",)]


def test_every_kind_of_table_gives_the_training_design_back_in_blocks():
    formula = "cbind(k, n) ~ scale(x)*a + offset(z) + (1|g/h) + (0 + center(z)|g)"
    design = build_design(formula, TRAINING, columns={"weights": "w", "exposure": 2})
    columns = {name: column.tolist() for name, column in TRAINING.items()}
    frames = [columns, pl.DataFrame(columns), pl.DataFrame(columns).with_columns(pl.col("a").cast(pl.Categorical))]
    frames += [TRAINING.convert_dtypes(dtype_backend="pyarrow"), TRAINING.astype(object), TRAINING.astype("category")]
    for frame in frames:
        block = apply(stored(design.recipe), frame, slice(70, 75), parts=("groups", "trials"))
        assert_allclose(block.X, design.X[70:75])
        for role in ("trials", "offset", "exposure"):
            assert_array_equal(block.columns[role], design.columns[role][70:75])
        for name, term in design.groups.items():
            assert_array_equal(block.groups[name].index, term.labels.codes[70:75])
        assert_allclose(block.groups["center(z)|g"].covariate, design.groups["center(z)|g"].covariate[70:75])
        assert block.place(1) == "row 71"
