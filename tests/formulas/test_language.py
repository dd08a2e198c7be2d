"""Names, levels and functions as people write them, and formulas that are mangled."""

import functools
import logging
import math
import random
import re
import time
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import cdajax
from cdajax import InputError
from cdajax.formulas.json_form import read_recipe, write_recipe
from tests.formulas.r.cases import EXPECTED, table
from tests.formulas.test_new_table import apply, learn, stored

FRAME = pd.DataFrame({"y": [0, 1, 0, 1], "x": [1.0, 2, 3, 6], "dose": [1, 2, 5, 1], "a": ["O'Hare", "v", "v", "w"]})


@pytest.mark.parametrize(
    "log", [logging.getLogger("own"), logging.log, math.log, np.log, math, "run.log", lambda message: None, str]
)
def test_only_a_function_that_fits_takes_the_place_of_ours(log):
    design = learn("y ~ 0 + log(x)", FRAME, log=log)
    assert_allclose([design.X[:, 0], apply(stored(design.recipe), FRAME).X[:, 0]], [np.log(FRAME.x)] * 2)


def test_a_function_of_the_callers_that_fits_is_used_and_one_that_fails_is_named():
    assert_allclose(learn("y ~ 0 + round(x)", FRAME, round=functools.partial(np.multiply, 2)).X[:, 0], 2 * FRAME.x)
    with pytest.warns(UserWarning, match="Your function 'log' failed"):
        assert_allclose(learn("y ~ 0 + log(x)", FRAME, log=lambda text: text.upper()).X[:, 0], np.log(FRAME.x))


def test_values_and_functions_do_not_hide_one_another():
    formula = (
        "y ~ 0 + I(x * c / scale) + scale(x, scale=F):I(1 * (x %in% c(1, 6))) + poly(T, 2, raw=T) + I(pi * TRUE * x)"
    )
    frame, x = FRAME.assign(T=FRAME.dose), FRAME.x
    design = learn(formula, frame, c=3, scale=2, F=7, TRUE=0)
    for block in (design, apply(stored(design.recipe), frame)):
        assert_allclose(block.X.T, [1.5 * x, [-2, 0, 0, 3], FRAME.dose, FRAME.dose**2, np.pi * x])


def test_an_unknown_function_gets_the_nearest_few():
    with pytest.raises(InputError, match="Did you mean 'log'") as caught:
        learn("y ~ lgo(x)", FRAME, __builtins__={}, password="", helper=print)
    assert not re.search("builtins|password|helper", str(caught.value))


@pytest.mark.parametrize(
    ("term", "names"),
    [
        ("relevel(factor(dose), ref='2')", ["1", "5"]),
        ("T(as.character(dose), 5)", ["1", "2"]),
        ("factor(dose, levels=c('5', '2', '1'))", ["2", "1"]),
        ("T(x > 2, 'TRUE')", ["False"]),
        ("""T(a, "O'Hare")""", ["v", "w"]),
        ("T(cut(x, c(0, 2, Inf)), '(2, Inf]')", ["(0,2]"]),
        ("cut(x, c(-Inf, np.quantile(x, c(0.4, 0.6)), Inf))", ["(2.8,Inf]"]),
        ("cut(x, 2)", ["(3.5,6]"]),
    ],
)
def test_levels_are_named_in_any_spelling_and_kept_for_new_rows(term, names):
    design = learn(f"y ~ {term}", FRAME)
    assert design.names[1:] == tuple(f"{term}[{name}]" for name in names)
    assert_allclose(apply(stored(design.recipe), FRAME[3:]).X, design.X[3:])


def test_a_list_of_columns_stays_one():
    design = learn("y ~ 0 + np.column_stack(c(ifelse(x > 2, 1, 0), x))", FRAME)
    assert design.X.T.tolist() == [[0, 0, 1, 1], [1, 2, 3, 6]]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("poly(dose, 3)", "at least 4 different values, and there are 3"),
        ("scale(0 * x + 0.1)", "no spread"),
        ("cut(x, c(1, 3, 6))", "1.0 in row 0 is in none.*include.lowest"),
        ("I(x * max(x, 2))", "pmax"),
        ("as.numeric(factor(a))", r"match\(factor\(a\), c\("),
        ("factor(a, exclude='v')", "Its arguments are data, levels, labels"),
        ("I(a %in% c('V', 'W'))", "no row has any"),
        ("I(x > 1 and x < 3)", "Write &"),
        ("is.na(x)", "only complete rows"),
        ("ns(x, 2)", r"cr\(x"),
        ("i.dose", r"C\(dose\)"),
        ("a##x", r"a\*b"),
    ],
)
def test_advice(term, message):
    with pytest.raises(InputError, match=message):
        learn(f"y ~ {term}", FRAME)


def test_arrow_columns_and_bytes_give_the_plain_design():
    expected = learn("y ~ a + log(x) + C(dose)", FRAME)
    columns = {"a": pa.array(["w", "v", "O'Hare"]).dictionary_encode().take([2, 1, 1, 0]), "y": FRAME.y}
    arrow = pa.table(columns | {name: [Decimal(int(own)) for own in FRAME[name]] for name in ("x", "dose")})
    as_from_sas = FRAME.assign(a=[f"{own}  ".encode() for own in FRAME.a])
    for frame in (arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype), as_from_sas):
        assert_allclose(learn("y ~ a + log(x) + C(dose)", frame).X, expected.X)
        assert_allclose(apply(expected.recipe, frame).X, expected.X)
    assert cdajax.from_arrays(arrow.select(["x"]), arrow["y"], groups=arrow.select(["a"])).names == ("x",)


def test_a_recipe_of_format_1_keeps_its_columns():
    written = write_recipe(learn("y ~ 0 + I(x > 2):x", FRAME).recipe) | {"coefficients": ["I(x > 2):x"]}
    del written["logicals"], written["codes_as_r"], written["exposure_in_days"]
    assert apply(read_recipe(written, {}), FRAME).X.tolist() == [[0], [0], [3], [6]]


PIECES = [
    *"()+-*/:^|&!~,=<>'`[]{}.% ", "%in%", "%%", "==", "||", "0", "1", "-1", "2.5", "1e400", "9" * 30, "1:1e9", "T",
    "TRUE", "None", "Inf", "''", "'u'", "'2020-02-30'", "c()", "x", "a", "flag", "start", "y", "(1|g)", "offset(", "I(",
    "C(", "poly(", "bs(", "cut(", "seq(", "years(", "cbind(", "p(", "np.pi", "df=", "Sum", "end - start", "²", "\0",
]  # fmt: skip


def mangled(count, seed):
    rng = random.Random(seed)
    known = [line.split("\t")[0] for line in EXPECTED.read_text().splitlines()][:120]
    known += ["x + (1|a/b) + (0 + z|g) + offset(log(w))", "bs(x, df=4) + T(a, 'v') + binary(b)", "a['u'] + S(k)"] * 8
    for _ in range(count):
        tokens = re.findall(r"[\w.]+|'[^']*'|%\w*%|\S", f"event ~ {rng.choice(known)}")
        for _ in range(rng.randint(1, 2)):
            place = rng.randrange(len(tokens))
            tokens[place : place + rng.randint(0, 1)] = rng.choice([[], [rng.choice(PIECES)], [rng.choice(tokens)]])
        yield "".join(tokens)


@pytest.mark.parametrize(("count", "seed"), [(500, 0), pytest.param(30_000, 1, marks=pytest.mark.long)])
def test_a_mangled_formula_gives_a_model_or_an_input_error(count, seed):
    frame, models = table()[:40].assign(event=[0, 1] * 20), 0
    deep = ["(" * 3000 + "x" + ")" * 3000, "I(" + "x + " * 3000 + "x)", "x" + ":x" * 3000, "I(" + "!" * 3000 + "x)"]
    for formula in (*mangled(count, seed), *(f"event ~ {terms}" for terms in deep)):
        began = time.process_time()
        try:
            with warnings.catch_warnings(action="ignore"):
                model = cdajax.from_formula(formula, frame, namespace={})
                assert np.isfinite(model.rows.design.dense()).all(), formula
            models += 1
        except InputError:
            pass
        except Exception as error:
            raise AssertionError(formula) from error
        assert time.process_time() - began < 5, formula
    assert models > count / 20
