"""What the summary and the page show of smooths, time effects, correlations and a horseshoe."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cdajax
from cdajax.commands.outputs import format_summary
from cdajax.report.curves import find_curves
from cdajax.report.verdict import judge
from cdajax.sampling.diagnostics import find_problems
from tests.report.made_up import result_of, scattered

rng = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": 2000 + 20 * rng.random(300), "z": rng.normal(size=300), "t": rng.integers(9, size=300)})
FRAME = FRAME.assign(a=rng.choice(["<b>p", "q", "r"], 300), y=rng.poisson(1, 300), w=np.arange(300) % 50)


def from_the_prior(model):
    prior = cdajax.sample_prior(model, draws=120, outcomes=False).prior
    return result_of(model, {name: own.values.reshape(2, 60, *own.shape[2:]) for name, own in prior.data_vars.items()})


@pytest.mark.parametrize(
    "term, prior",
    [
        ("s(x)", None),
        ("s(x)", cdajax.Horseshoe(1)),
        ("x + s(x, by=a)", None),
        ("s(x, by=S(a))", None),
        ("x + s(x, cyclic=True)", None),
        ("s(x, by=z)", None),
    ],
)
def test_a_smooth_is_drawn_as_it_predicts(term, prior):
    model = cdajax.from_formula(f"y ~ {term} + t", FRAME, family="poisson", prior=prior)
    result = from_the_prior(model)
    (curves,) = find_curves(model, result)

    def link(rows):
        values = cdajax.predict(model, result, rows.assign(t=0), kind="link").values.reshape(120, -1)
        slope = result.posterior["beta"].sel(coefficient="x").values.reshape(-1, 1) if "cyclic" in term else 0
        return values - slope * rows["x"].values

    assert len(curves.bands) == (3 if "a" in term else 1) and curves.axis == "x"
    for level, band in zip(curves.labels, curves.bands, strict=True):
        grid = pd.DataFrame({"x": curves.points, "a": level or "q", "z": 1.0})
        own = FRAME if level is None else FRAME[FRAME["a"] == level]
        zero = link(grid.assign(z=0.0)) if "z" in term else link(own).mean(axis=1, keepdims=True)
        assert_allclose(band, np.quantile(link(grid) - zero, [0.025, 0.5, 0.975], axis=0), atol=1e-6)


def test_the_page_has_curves_correlations_and_the_largest_coefficients(tmp_path):
    prior = {"C(w)": cdajax.Horseshoe(2)}
    model = cdajax.from_formula("y ~ C(w) + s(x, by=a) + ar1(t) + (z|a)", FRAME, family="poisson", prior=prior)
    variables = {name: scattered(np.zeros(shape) + 0.2, 0.01) for name, shape in model.variable_shapes.items()}
    variables["beta"][..., 1:] = scattered(np.zeros(len(model.names) - 1), 1e-4)
    variables["beta"][..., 1:50] += 0.001 * np.arange(1, 50)
    variables["corr_a"][..., [0, 1], [0, 1]] = 1
    result = result_of(model, variables)
    table = cdajax.summarize(result)
    assert table.filter(like="corr_a", axis=0).index.tolist() == ["corr_a[Intercept, z]"]
    assert_allclose(table.loc["corr_a[Intercept, z]", "mean"], variables["corr_a"][..., 1, 0].mean())
    walk = {curves.name: curves for curves in find_curves(model, result)}["ar1(t)"]
    assert_allclose(walk.bands[0, 1], np.median(variables["u_ar1(t)"], axis=(0, 1)), atol=2e-3)

    cdajax.write_report(model, result, tmp_path / "report.html")
    page, verdict = (tmp_path / "report.html").read_text("utf-8"), judge(model, result, table)
    assert verdict.problems == [] and "<b>" not in page and "leaves out 19 coefficients" in page
    assert all(f"The curve of <code>{name}</code>" in page for name in ("s(x)", "ar1(t)"))
    for text in page, format_summary(model, result, table, verdict):
        assert text.index("C(w)[49]") < text.index("C(w)[20]") and "C(w)[19]" not in text


def test_chains_in_different_modes_of_a_horseshoe_are_named():
    model = cdajax.from_formula("y ~ x + z", FRAME, family="poisson", prior=cdajax.Horseshoe(1))
    priors = "\n".join(f"{name} ~ {text}" for name, text in model.description.priors)

    def about_modes(second):
        beta = np.concatenate([scattered([-1, 0, 1], 0.02, chains=3), scattered(second, 0.02, chains=1, seed=1)])
        result = result_of(model, {"beta": beta}, priors=priors)
        found = find_problems(result.posterior, {"acceptance_rate": np.full((4, 500), 0.9)}, "cda")
        return [problem for problem in found if "more than one mode" in problem]

    assert about_modes([-1, 0, 1]) == about_modes([-1, 0, 1.2]) == []
    (problem,) = about_modes([-1, 1, 0])
    assert "`x`" in problem and "`z`" in problem and "Intercept" not in problem
