import tracemalloc
from decimal import Decimal

import formulae
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cdajax
from cdajax.errors import InputError
from cdajax.formulas.language.formula import parse_formula
from tests.formulas.designs import build_design


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    n = 60
    return pd.DataFrame(
        {
            "y": rng.integers(0, 2, n),
            "n": rng.integers(2, 9, n),
            "x": rng.uniform(1, 2, n),
            "z": rng.normal(size=n),
            "k": rng.integers(8, 12, n),
            "a": rng.choice(["u", "t", "v"], n),
            "b": rng.choice(["q", "p"], n),
            "dep time": rng.normal(size=n),
        }
    )


def build(formula, frame, columns=None, **options):
    return build_design(formula, frame, columns=columns or {}, **options)


@pytest.mark.parametrize(
    "terms",
    [
        "1", "x + np.log(x) + a", "0 + a + b", "a - 1", "-1 + x", "a*b", "a:b", "0 + a:b", "x*a", "x:a", "x*z*b",
        "C(k)", "C(k):x + x", "I(x**2) + {x + z}", "`dep time`", "(x + z + b)**2", "a*b - a:b", "poly(x, 3)",
        "bs(x, df=4)", "scale(x) + center(z)", "C(a, Sum)", "C(a, Treatment('u'))", "T(a, 'v') + S(b)", "I(x > 1.5)",
    ],
)  # fmt: skip
def test_matrix_and_names_are_those_of_formulae(frame, terms):
    expected = formulae.design_matrices(f"y ~ {terms}", frame).common.as_dataframe()
    design = build(f"y ~ {terms}", frame)
    assert design.names == tuple(expected.columns)
    assert_allclose(design.X, expected.to_numpy(float), atol=1e-12)
    assert design.X.dtype == design.y.dtype == np.float64 and design.X.flags.c_contiguous
    assert (design.rows, design.groups) == (None, {})


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2)", lambda f: f.x**2),
        ("I(-x^2)", lambda f: -(f.x**2)),
        ("I(k**-1)", lambda f: 1 / f.k),
        ("I(k**30)", lambda f: f.k.astype(float) ** 30),
        ("I(x * 1e-3)", lambda f: f.x / 1000),
        ("I((x + z) * 2)", lambda f: 2 * f.x + 2 * f.z),
        ("I((x > 1) + (k > 1))", lambda f: 2 + 0 * f.x),
        ("log(x)", lambda f: np.log(f.x)),
        ("I(np.pi * x)", lambda f: np.pi * f.x),
        ("ifelse(a == 'u', x, 0)", lambda f: f.x * (f.a == "u")),
        ("poly(x, 2, raw=TRUE)", lambda f: f.x**2),
        ("as.factor(k)", lambda f: f.k == 11),
        ("relevel(b, ref='q')", lambda f: f.b == "p"),
        ("factor(a, levels=c('v', 'u', 't'))", lambda f: f.a == "t"),
    ],
)
def test_expressions_mean_what_they_do_in_r(frame, term, expected):
    assert_allclose(build(f"y ~ {term}", frame).X[:, -1], expected(frame).astype(float))


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("(x + z)^2", ["x", "z", "x:z"]),
        ("(x + z)*(x + z)", ["x", "z", "x:z"]),
        ("x:z + z:x", ["x:z"]),
        ("x*z - z:x", ["x", "z"]),
        ("b/x", ["b[q]", "b[p]:x", "b[q]:x"]),
        ("x:b + x", ["x:b[q]", "x"]),
        ("I((x + z) * k) + I(x + z * k)", ["I((x + z) * k)", "I(x + z * k)"]),
    ],
)
def test_operators_expand_as_in_r(frame, terms, names):
    assert build(f"y ~ {terms}", frame).names == ("Intercept", *names)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x^2", r"I\(x \*\* 2\)"),
        ("y ~ .", "name each one"),
        ("y ~ x z", "'z' is not expected"),
        ("y ~ x + 1|a", r"\(1\|g\)"),
        ("y ~ x > 1", r"I\(x > 3\)"),
        ("y ~ a %in% c('u', 'v')", r"I\(a %in% c"),
        ("y ~ x +", "ends too soon"),
        ("y ~ `x", "backtick"),
        ("y ~ x & z", r"inside I\(\)"),
        ("y ~ 2*x", r"inside I\(\)"),
        ("y ~ x - z", r"I\(a - b\)"),
        ("y ~ 'x'", "backticks"),
        ("y ~ y + x", "is the response"),
        ("y ~ 0", "nothing to estimate"),
        ("x + z", "no response"),
        ("~ x", "Cannot read"),
        ("", "must be text"),
        ("y | trials(n) ~ x", r"p\(successes, trials\)"),
        ("y/n ~ x", r"p\(successes, trials\)"),
        ("y ~ (0|a)", "no effect"),
        ("y ~ x:(1|a)", "on its own"),
        ("y ~ x*offset(z)", "on its own"),
        ("y ~ offset(a)", "must hold numbers"),
        ("y ~ dep_time", "Did you mean 'dep time'"),
        ("y ~ lg(x)", "Did you mean 'log'"),
        ("y ~ np.log(x, z)", "takes 1 argument"),
        ("y ~ np.log(a)", "'a' has '.' in row 0"),
        ("y ~ np.mean(x)", "each of the 60 rows"),
        ("y ~ I(1 < x < 2)", "chained"),
        ("y ~ I(x**2**3)", "parentheses"),
        ("y ~ I(a == 'w')", "no row has 'w'"),
        ("y ~ I(k == '8')", "remove the quotes"),
        ("y ~ I(log(z) > 0)", "is nan in row"),
        ("y ~ T(a, 'w')", "no level 'w'"),
        ("y ~ poly(x, 100000)", "limits"),
        ("y ~ " + "*".join(f"I(x + {i})" for i in range(30)), "limits"),
        ("a ~ x", r"a\['v'\] ~ x"),
    ],
)
def test_bad_formulas_get_the_cure_and_nothing_leaks(frame, formula, message, capfd, recwarn, caplog):
    with pytest.raises(InputError, match=message):
        build(formula, frame)
    assert capfd.readouterr() == ("", "") and not recwarn and not caplog.records


def test_roles_offsets_and_trials(frame):
    design = build("p(y, n) ~ offset(z) + offset(np.log(x))", frame, {"offset": 2, "weights": "k", "exposure": frame.x})
    assert design.names == ("Intercept",)
    assert_allclose(design.columns["offset"], 2 + frame.z + np.log(frame.x))
    for role, column in {"trials": "n", "weights": "k", "exposure": "x"}.items():
        assert_array_equal(design.columns[role], frame[column].to_numpy(float), strict=True)
    assert_array_equal(build("cbind(y, n - y) ~ x", frame).columns["trials"], frame.n)
    assert_array_equal(build("prop(y, 5) ~ x", frame).columns["trials"], np.full(60, 5))
    assert build("y ~ x", frame).columns == {}


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"trials": "n"}, "already gives"),
        ({"weights": [1, 2]}, "2 values, but the table has 60"),
        ({"weights": np.ones((60, 2))}, "one value per row"),
        ({"weights": np.inf}, "inf in row 0"),
        ({"weights": "kk"}, "Did you mean 'k'"),
    ],
)
def test_bad_roles(frame, columns, message):
    with pytest.raises(InputError, match=message):
        build("p(y, n) ~ x", frame, columns)


def test_group_terms(frame):
    groups = build("y ~ (1|a/b) + (0 + x|k) + (1|b:a) + (z||b)", frame).groups
    assert list(groups) == ["a", "a:b", "x|k", "b", "z|b"]
    assert groups["a"].covariate is None
    assert list(groups["a:b"].labels) == list(frame.a + ":" + frame.b)
    assert list(groups["x|k"].labels.categories) == [8, 9, 10, 11]
    assert_array_equal(groups["x|k"].covariate, frame.x)


def test_crossed_labels_that_read_alike_stay_apart():
    labels = build("y ~ (1|a:b)", {"y": [0, 1], "a": ["p:q", "p"], "b": ["r", "q:r"]}).groups["a:b"].labels
    assert len(labels.categories) == 2


def test_many_groups_take_memory_linear_in_rows():
    ids = np.arange(200_000) % 30_000
    tracemalloc.start()
    design = build("y ~ (1|g) + (1|g:h)", {"y": ids % 2, "g": ids, "h": -ids})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(design.groups["g:h"].labels.categories) == 30_000 and peak < 60e6


def test_category_order_is_kept_and_unused_levels_go(frame):
    frame["a"] = pd.Categorical(frame.a, ["none", "v", "t", "u"])
    design = build("y ~ a + (1|a)", frame)
    assert design.names == ("Intercept", "a[t]", "a[u]")
    assert_array_equal(design.X[:, 1], frame.a == "t")
    assert list(design.groups["a"].labels.categories) == ["v", "t", "u"]


def test_missing_values_are_counted_or_dropped(frame):
    frame.loc[[3, 5], "x"] = np.nan
    frame.loc[5, "a"], frame.loc[7, "a"], frame.loc[9, "z"] = None, " ", np.nan
    weights = np.where(np.arange(60) == 11, np.nan, np.arange(60))
    with pytest.raises(InputError, match=r"'x' has 2 \(first in row 3\), 'a' has 2.*drop_missing=True.*--drop-missing"):
        build("y ~ x + (1|a)", frame)
    design = build("y ~ x + w + (1|a)", frame, {"weights": weights}, drop_missing=True, namespace={"w": np.arange(60)})
    kept = np.setdiff1d(np.arange(60), [3, 5, 7, 11])
    assert len(design.place.table_index) - len(design.y) == 4
    for array in (design.rows, design.columns["weights"], design.X[:, 2]):
        assert_array_equal(array, kept)
    assert list(design.groups["a"].labels) == list(frame.a[kept])


@pytest.mark.parametrize("term", ["np.log(x)", "offset(np.log(x))", "scale(np.log(x))", "(0 + np.log(x)|a)"])
def test_a_failed_transform_names_the_original_row(frame, term):
    frame.loc[2, "x"], frame.loc[14, "x"] = np.nan, 0
    with pytest.raises(InputError, match=r"'np.log\(x\)' is -inf in row 14, where 'x' is 0"):
        build(f"y ~ {term}", frame, drop_missing=True)


@pytest.mark.parametrize(
    "y",
    [
        [True, False, True], ["Yes", " no", "YES"], ["TRUE", "false", "True"], pd.Categorical(["yes", "no", "yes"]),
        pd.array([True, False, True], "boolean"), np.array([1, "no", True], object), pd.Categorical([1, 0, 1]),
    ],
)  # fmt: skip
def test_outcomes(y):
    assert_array_equal(build("y ~ 1", {"y": y}).y, [1, 0, 1])


def test_a_level_as_the_outcome(frame):
    assert_array_equal(build("a['u'] ~ x", frame).y, frame.a == "u")


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (["1.5", "2", "oops", "4"], "'oops' in row 2"),
        ([1.5, 2, "n/a", 4], "'n/a' in row 2"),
        (["1", "2,5", "3", "4"], "'2,5' in row 1"),
        (["$1", "$2", "$3", "$4"], r"'\$1' in row 0"),
        (["1", "2", "3", "4"], "stored as text"),
        (["05", "12", "13", "14"], r"as.numeric\(x\).*C\(x\)"),
        (["1.5 cm", "2 cm", "3 cm", "4 cm"], "unit, such as '1.5 cm' in row 0"),
        (["2024-01-02", "2024-01-03"] * 2, "dates"),
        (pd.date_range("2024", periods=4), r"dates.*as.numeric\(x\)"),
        ([1j, 2, 3, 4], "neither real numbers nor text"),
        ([1, np.inf, 3, 4], "inf in row 1"),
        (["u"] * 4, "only one level, 'u'"),
        ([None] * 4, "Every row"),
        ([[1], [2], [3], [4]], "one value per row"),
        ([1, 2], "same number of rows"),
    ],
)
def test_bad_columns(x, message):
    with pytest.raises(InputError, match=message):
        build("y ~ x", {"y": [0, 1, 0, 1], "x": x})


def test_text_that_is_a_factor():
    table = {"y": [0, 1, 0], "kids": ["1", "2", "3+"], "zip": ["007", "010", "120"], "country": ["DE", "NA", "DE"]}
    names = build("y ~ C(kids) + zip + country", table).names
    assert names[1:] == ("C(kids)[2]", "C(kids)[3+]", "zip[010]", "zip[120]", "country[NA]")
    assert_array_equal(build("y ~ 0 + as.numeric(zip)", table).X[:, 0], [7, 10, 120])


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int64", "Float32", "float16", "int64[pyarrow]", object])
def test_number_types_are_computed_in_float64(dtype):
    table = pd.DataFrame({"y": [0, 1], "x": pd.Series([100, 3], dtype=dtype), "d": [Decimal("1.5"), Decimal(2)]})
    expected = [[1e4, np.log(100), -100, 1.5], [9, np.log(3), -3, 2]]
    assert_allclose(build("y ~ 0 + I(x*x) + log(x) + I(-x) + d", table).X, expected, rtol=1e-14)


def test_bad_tables(frame):
    for formula, table, message in [
        ("y ~ x", frame.iloc[:0], "no rows"),
        ("y ~ x", frame.rename(columns={"z": "x"}), "2 columns named 'x'"),
        ("y ~ x", "data.csv", "not str"),
        ("y ~ (1|a)", frame.assign(a=1), "only one level"),
        ("y ~ Intercept", frame.assign(Intercept=1), "named 'Intercept'"),
        ("y ~ x:z", frame.assign(x=1e200, z=1e200), "overflows"),
    ]:
        with pytest.raises(InputError, match=message):
            build(formula, table)


def test_limits_are_checked_before_allocating():
    row = np.arange(600_000)
    table = {"y": row % 2, "id": row, "g": row % 1_900, "h": row % 7}
    tracemalloc.start()
    for terms, message in [("C(id)", "600,000 levels"), ("S(g)", "1,900 columns"), ("C(g)*C(h)", "13,300 columns")]:
        with pytest.raises(InputError, match=message):
            build(f"y ~ {terms}", table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6


def test_other_kinds_of_table_give_the_same_design(frame):
    polars = pytest.importorskip("polars")
    formula = "y ~ x*a + C(k) + (1|b)"
    expected = build(formula, frame)
    as_dict = {name: column.tolist() for name, column in frame.items()}
    as_polars = polars.DataFrame(as_dict)
    coded = as_polars.with_columns(polars.col("a").cast(polars.Categorical))
    arrow = frame.convert_dtypes(dtype_backend="pyarrow")
    for table in (as_dict, as_polars, coded, arrow, frame.set_axis([7] * 60), frame.astype(object)):
        design = build(formula, table)
        assert design.names == expected.names
        assert_array_equal(design.X, expected.X)
        assert list(design.groups["b"].labels) == list(frame.b)
    ordered = as_polars.with_columns(polars.col("a").cast(polars.Enum(["v", "u", "t"])))
    assert build("y ~ a", ordered).names == ("Intercept", "a[u]", "a[t]")


def test_namespace_comes_after_columns_and_np(frame):
    namespace = {"twice": lambda x: 2 * x, "shift": 3, "x": 0, "np": None}
    design = build("y ~ 0 + twice(np.abs(x) + shift)", frame, namespace=namespace)
    assert_allclose(design.X[:, 0], 2 * frame.x + 6)


def test_the_design_shares_no_memory_with_the_table():
    x = np.array([0.0, 1.0])
    design = build("y ~ (0 + x|g)", {"y": x, "x": x, "g": [1, 2]}, {"weights": x})
    x[:] = 9
    for array in (design.y, design.columns["weights"], design.groups["x|g"].covariate):
        assert_array_equal(array, [0, 1])


def test_formula_columns():
    formula = "p(y, n) ~ C(Treatment, Sum) + I(np.pi * _x) + offset(log(t)) + (0 + s|`a b`/c)"
    assert set(parse_formula(formula).names()) == {"y", "n", "Treatment", "_x", "t", "s", "a b", "c"}
    assert len(parse_formula("y ~ " + " + ".join(f"x{i}" for i in range(2000))).names()) == 2001


def test_a_short_top_coded_scale_is_a_factor():
    design = build_design("y ~ children", {"y": [0, 1, 0, 1], "children": ["0", "1", "2", "3+"]}, columns={})
    assert design.names == ("Intercept", "children[1]", "children[2]", "children[3+]")


@pytest.mark.parametrize("term, dtype", [("x", "category"), ("I(x)", object)])
def test_a_stray_word_is_named_in_a_categorical_too(term, dtype):
    frame = pd.DataFrame({"y": np.arange(50) % 2, "x": pd.Series([*map(str, range(49)), "unknown"], dtype=dtype)})
    with pytest.raises(cdajax.InputError, match="'unknown' in row 49"):
        cdajax.from_formula(f"y ~ {term}", frame)
