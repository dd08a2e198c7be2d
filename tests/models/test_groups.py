import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cdajax
from cdajax.models.approximation import variational as mixed_approximation
from cdajax.models.approximation.elimination import eliminate, find_parents
from tests.checks import log_likelihood
from tests.mixed_cases import KINDS, columns_of, draw_outcomes, family_options, group_part

PRIORS = {
    "normal": (cdajax.Normal(0.5, 2.0), stats.norm(0.5, 2.0).logpdf),
    "student": (cdajax.StudentT(3, 0.5, 2.0), stats.t(3, 0.5, 2.0).logpdf),
    "flat": (cdajax.Flat(), np.zeros_like),
}


def poisson(groups, y=(1, 0, 2, 3, 1, 4), **options):
    return cdajax.from_arrays(np.ones((len(y), 1)), y, family="poisson", groups=groups, **options)


@pytest.mark.parametrize(("kind", "prior"), list(zip(KINDS, [*PRIORS, "normal", "student"], strict=True)))
def test_log_density_and_gradient_match_scipy(kind, prior):
    rng = np.random.default_rng(0)
    n = 120
    X, offset = np.column_stack([np.ones(n), 5 + rng.integers(2, size=n)]), 0.3 * rng.integers(2, size=n)
    a, b = rng.integers(6, size=n), rng.integers(2, size=n)
    groups = {"a": a, "b": b, "x|a": (a, X[:, 1] - 5.5)}
    y, weights = draw_outcomes(rng, kind, rng.normal(size=n), 4, 2.0), rng.integers(3, size=n)
    model = cdajax.from_arrays(
        X,
        y,
        **family_options(kind, 4),
        offset=offset,
        weights=weights,
        groups=groups,
        prior=PRIORS[prior][0],
        group_prior={"a": cdajax.FlatVariance(), "b": cdajax.HalfStudentT(5, 0.7)},
    )
    assert len(model.rows.y) < n / 2, "rows should have been merged"

    def expected(position):
        extra = position.get("log_dispersion")
        eta = X @ position["beta"] + offset + group_part(groups, position)
        total = weights @ log_likelihood(kind, eta, y, 4, None if extra is None else np.exp(extra))
        total += PRIORS[prior][1](position["beta"]).sum()
        total += 0 if extra is None else stats.halfcauchy.logpdf(np.exp(extra)) + extra
        for name, density in {"a": np.log, "b": stats.t(5, 0, 0.7).logpdf, "x|a": stats.t(3, 0, 2.5).logpdf}.items():
            sd = np.exp(position[f"log_sd_{name}"])
            total += density(sd) + np.log(sd) + stats.norm(0, sd).logpdf(position[f"u_{name}"]).sum()
        return total

    def draw():
        shapes = {"beta": 2, "u_a": 6, "u_b": 2, "u_x|a": 6} | {f"log_sd_{name}": () for name in groups}
        shapes |= {"log_dispersion": ()} if kind == "negative_binomial" else {}
        return {name: rng.normal(0, 0.15, shape) for name, shape in shapes.items()}

    first, second, direction = draw(), draw(), draw()
    evaluate = jax.jit(jax.value_and_grad(model.logdensity_fn))
    (value, gradient), (other, _) = evaluate(first), evaluate(second)
    assert value - other == pytest.approx(expected(first) - expected(second), rel=1e-9)
    up, down = (expected({name: first[name] + h * direction[name] for name in first}) for h in (1e-5, -1e-5))
    slope = sum(np.sum(gradient[name] * direction[name]) for name in first)
    assert slope == pytest.approx((up - down) / 2e-5, rel=1e-6)


@pytest.mark.parametrize(
    ("labels", "order"),
    [
        (["b", "c", "a", "b", "a", "c"], ["a", "b", "c"]),
        (np.array([20, 300, -1, 20, -1, 300]), [-1, 20, 300]),
        (pd.Series([0.5, 7.0, 0.25, 0.5, 0.25, 7.0], index=[9, 3, 1, 0, 4, 2]), [0.25, 0.5, 7.0]),
        (pd.Categorical(list("mazmza"), categories=["z", "unused", "m", "a"]), ["z", "m", "a"]),
        (np.array([["b"], ["c"], ["a"], ["b"], ["a"], ["c"]]), ["a", "b", "c"]),
    ],
)
def test_labels_of_any_type_and_order_give_the_same_model(labels, order):
    model, reference = poisson({"g": labels}), poisson({"g": [1, 2, 0, 1, 0, 2]})
    position = {"beta": np.array([0.2]), "log_sd_g": 0.1, "u_g": np.array([0.3, -1.0, 0.6])}
    assert model.labels()["u_g"] == ("g", order)
    assert model.logdensity_fn(position) == pytest.approx(reference.logdensity_fn(position))


def test_one_level_per_row_needs_no_index_and_keeps_the_users_rows():
    y, labels = np.array([1, 0, 2, 3, 7, 4]), np.array([3, 0, 5, 1, 4, 2])
    model = poisson({"g": labels}, y)
    assert model.groups[0].index is None
    np.testing.assert_array_equal(model.rows.y[labels], y)
    np.testing.assert_array_equal(model.rows.y[model.origin.index], y)


def test_groups_may_be_a_column_a_series_or_a_frame():
    frame = pd.DataFrame({"a": list("xxyyzz"), "chain": [1, 2] * 3})
    assert poisson(frame["a"].to_numpy()).variable_names == ("beta", "sd_group", "u_group")
    assert poisson(frame["a"]).variable_names == ("beta", "sd_a", "u_a")
    assert poisson(frame).labels()["u_chain"] == ("chain_level", [1, 2])


def test_a_formula_gives_the_same_model_as_arrays():
    frame = {"y": [1, 0, 2, 3, 1, 4], "x": [0.5, 1.0, -1.0, 2.0, 0.0, 1.5], "g": list("bcabac")}
    groups = {"g": frame["g"], "x|g": (frame["g"], frame["x"])}
    model = cdajax.from_formula("y ~ (1|g) + (0 + x|g)", frame, family="poisson", group_prior=cdajax.HalfStudentT(1, 2))
    reference = poisson(groups, group_prior=cdajax.HalfStudentT(1, 2))
    position = model.initial_position()
    assert model.logdensity_fn(position) == pytest.approx(reference.logdensity_fn(position))
    assert dict(model.description.priors)["sd_x|g"] == "half-t(1, 0, 2)"
    assert model.labels()["u_x|g"] == ("g", ["a", "b", "c"])
    assert set(model.variables(position)) == set(model.variable_names) == {"beta", "sd_g", "sd_x|g", "u_g", "u_x|g"}


def test_elimination_of_nested_terms_is_the_schur_complement():
    rng = np.random.default_rng(1)
    child = np.repeat(np.arange(12), 3)
    groups = {"top": child // 6, "middle": child // 2, "child": (child, rng.normal(size=36))}
    model = poisson(groups, np.ones(36))
    weights, precisions = rng.uniform(0.5, 2, 36), np.array([0.7, 2.0, 1.3])
    information, _ = eliminate(model.groups, find_parents(model.groups), weights, precisions)
    Z = np.hstack([np.eye(g[0].max() + 1)[g[0]] * np.reshape(g[1], (-1, 1)) for g in map(columns_of, groups.values())])
    covariance = np.linalg.inv(Z.T * weights @ Z + np.diag(np.repeat(precisions, [2, 6, 12])))
    np.testing.assert_allclose(information[0] + precisions[0], 1 / np.diag(covariance)[:2])


def test_the_initial_position_is_typical_where_the_joint_mode_is_not():
    rng = np.random.default_rng(2)
    y = rng.poisson(np.exp(rng.normal(-1, 1, 3000)))
    position = poisson(np.arange(3000), y).initial_position()
    assert position["beta"][0] == pytest.approx(-1, abs=0.15)
    assert np.exp(position["log_sd_group"]) == pytest.approx(1, abs=0.15)
    assert np.std(position["u_group"]) == pytest.approx(1, abs=0.15)


PAIRS = [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        ({"g": ["a"] * 6}, {}, "'g' has only one level, 'a'"),
        ({"g": pd.Categorical(["a"] * 6, categories=["a", "b"])}, {}, "only one level"),
        ({"g": ["a", "b", None, "a", "b", "a"]}, {}, "'g' has no label in row 2"),
        ({"g": ["a", "b", "a", np.nan, "b", "a"]}, {}, "no label in row 3"),
        ({"g": np.array([1, np.nan, 2, 1, 2, 1])}, {}, "no label in row 1"),
        ({"g": np.ma.masked_equal(PAIRS, 2)}, {}, "no label in row 4"),
        ({"g": [0, 1]}, {}, r"shape \(2,\), but `X` has 6 rows"),
        ("g", {}, "one label per row"),
        (np.zeros((6, 2)), {}, "a dict such as"),
        ({"g": [[0, 1]] * 6}, {}, "strings or numbers"),
        ({"g": (PAIRS, [1, 2, np.inf, 0, 0, 0])}, {}, "`g` has inf in row 2"),
        ({"g": (PAIRS, np.zeros(6))}, {}, "all zero"),
        ({1: PAIRS, "1": PAIRS}, {}, "a name of its own"),
        ({"g": [0, 1] * 3}, {"group_prior": cdajax.FlatVariance()}, "at least 3 levels with events, and has 2"),
        ({"g": PAIRS}, {"group_prior": cdajax.FlatVariance(), "y": [0, 0, 1, 2, 1, 0]}, r"has 2 \(of 3 levels\)"),
        ({"g": PAIRS}, {"group_prior": cdajax.FlatVariance(), "prior": cdajax.Flat()}, "at least 4 levels"),
        ({"g": PAIRS, "h": PAIRS}, {"group_prior": cdajax.FlatVariance()}, "at least 5 levels"),
        ({"g": PAIRS}, {"group_prior": cdajax.Normal()}, "Use cdajax.HalfStudentT"),
        ({"g": PAIRS}, {"group_prior": cdajax.HalfStudentT(scale=0)}, "`scale` is 0"),
        ({"g": PAIRS}, {"group_prior": cdajax.HalfStudentT(df=[1, 2])}, "`df` is"),
        ({"site": PAIRS}, {"group_prior": {"sites": cdajax.FlatVariance()}}, "Did you mean 'site'"),
        (None, {"group_prior": cdajax.FlatVariance()}, "no groups"),
    ],
)
def test_bad_groups_are_refused(groups, options, message):
    with pytest.raises(cdajax.InputError, match=message):
        poisson(groups, **options)


def test_a_flat_variance_counts_only_levels_that_bound_it():
    assert poisson(PAIRS, group_prior=cdajax.FlatVariance()).description.priors[-1] == (
        "sd_group",
        "flat on the variance",
    )
    with pytest.raises(cdajax.InputError, match="both events and non-events, and has 0"):
        cdajax.from_arrays(np.ones((8, 1)), [0, 1] * 4, groups=np.arange(8), group_prior=cdajax.FlatVariance())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ (same|g)", "constant within every level"),
        ("y ~ (1|same)", "only one level"),
        ("y ~ (1|gappy)", "gappy"),
        ("y ~ 0 + (1|g)", "fixed effect"),
    ],
)
def test_bad_group_terms_are_refused(formula, message):
    frame = {"y": [0, 1, 1, 0], "x": [1, 2, 3, 4], "g": list("abab"), "same": [1] * 4, "gappy": ["a", None, "b", "a"]}
    with pytest.raises(cdajax.InputError, match=message):
        cdajax.from_formula(formula, frame)


@pytest.mark.parametrize("factorise", [True, False])
def test_the_approximation_finds_the_ridge_when_counts_are_huge(factorise, monkeypatch):
    monkeypatch.setattr(mixed_approximation, "can_factorise", lambda *_: factorise)
    rng = np.random.default_rng(0)
    g, x, effects = np.arange(60) // 6, rng.normal(size=60), 2 * rng.normal(size=10)
    y = rng.poisson(np.exp(14 + effects[g] + 0.3 * x))
    model = cdajax.from_arrays(np.column_stack([np.ones(60), x]), y, family="poisson", groups={"g": g, "x|g": (g, x)})
    position = model.initial_position()
    np.testing.assert_allclose(position["beta"], [14 + effects.mean(), 0.3], rtol=0.02)
    assert np.exp(position["log_sd_g"]) == pytest.approx(effects.std(), rel=0.2)
    assert np.exp(position["log_sd_x|g"]) < 1e-3
