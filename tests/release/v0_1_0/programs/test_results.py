"""Programs that work with a finished fit."""

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cdajax
from tests.release.tools import Z_LIMIT
from tests.release.v0_1_0 import cases

ROWS, NEW = cases.rows(), cases.new_rows()


def fit(name):
    return cases.model(name), cdajax.load(cases.STORED / "fits" / name)[1]


def test_each_kind_of_prediction():
    model, result = fit("regression")
    link = cdajax.predict(model, result, new=NEW, kind="link")
    chance = special.expit(link.values)
    assert link.dims == ("chain", "draw", "row")
    np.testing.assert_allclose(cdajax.predict(model, result, NEW, kind="response"), chance)
    np.testing.assert_allclose(cdajax.predict(model, result, NEW, kind="expected", trials=1000), 1000 * chance)
    np.testing.assert_allclose(cdajax.predict(model, result, NEW, kind="link", offset=2.0), link + 2)

    first, again, other = (cdajax.predict(model, result, NEW, kind="outcome", trials=1000, seed=s) for s in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)
    assert abs((first - 1000 * chance).sum()) < Z_LIMIT * np.sqrt(1000 * chance.sum())

    table = cdajax.predict(model, result, NEW, interval=0.8).to_pandas()
    assert list(table.columns) == ["mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(table[["lower", "upper"]].T, np.quantile(chance, [0.1, 0.9], axis=(0, 1)))

    some = cdajax.predict(model, result, NEW.assign(age=NEW["age"].where(NEW.index != 1)), draws=5, drop_missing=True)
    assert some.shape == (4, 5, 4) and some["row"].values.tolist() == [0, 2, 3, 4]
    np.testing.assert_allclose(some, chance[:, some["draw"].values][..., [0, 2, 3, 4]])


def test_prior_draws_and_predictions_for_groups():
    model = cdajax.from_arrays(
        cases.matrix(ROWS), ROWS["count"], family="poisson", groups={"site": ROWS["site"]}, prior=cdajax.Normal(0, 0.1)
    )
    drawn, other = (cdajax.sample_prior(model, draws=400, outcomes=False, seed=seed) for seed in (1, 2))
    assert not hasattr(drawn, "prior_predictive") and not drawn.prior["beta"].equals(other.prior["beta"])
    assert stats.kstest(drawn.prior["beta"].values.ravel(), stats.norm(0, 0.1).cdf).pvalue > 1e-5

    X = np.array([[1.0, 2.0]] * 2)
    fixed = drawn.prior["beta"].values @ X[0]
    typical = cdajax.predict(model, drawn, X, group_effects=False, exposure=[1, 3])
    np.testing.assert_allclose(typical, np.exp(fixed)[..., None] * [1, 3])
    link = cdajax.predict(model, drawn, X, kind="link", groups={"site": ["c", "unseen"]}).values
    np.testing.assert_allclose(link[..., 0], fixed + drawn.prior["u_site"].sel(site="c"))
    assert stats.kstest(((link[..., 1] - fixed) / drawn.prior["sd_site"].values).ravel(), "norm").pvalue > 1e-5


def test_a_fit_with_a_function_of_ones_own_is_saved_and_loaded(tmp_path):
    model = cdajax.from_formula("event ~ twice(age)", ROWS, namespace={"twice": lambda x: 2 * x})
    drawn = cdajax.sample_prior(model, draws=5)
    assert drawn.prior_predictive["y"].shape == (1, 5, 128)
    assert drawn.observed_data["y"].values.tolist() == ROWS["event"].tolist()
    cdajax.save(model, drawn, tmp_path)
    with pytest.raises(cdajax.InputError, match="twice"):
        cdajax.predict(*cdajax.load(tmp_path), NEW)
    link = cdajax.predict(*cdajax.load(tmp_path, namespace={"twice": lambda x: 2 * x}), {"age": [3]}, kind="link")
    np.testing.assert_allclose(link[..., 0], drawn.prior["beta"].values @ [1, 6])


@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore:The Pareto k")
def test_log_likelihood_and_loo():
    model, result = fit("dispersed")
    copies = cdajax.log_likelihood(model, result, per_copy=True, draws=30)
    posterior, rows = copies.posterior, ROWS.loc[ROWS.index.repeat(ROWS["w"])]
    mean = np.exp(posterior["beta"].values @ pd.get_dummies(rows["area"], dtype=float).assign(east=1.0).values.T)
    size = posterior["dispersion"].values[..., None]
    assert copies.log_likelihood["y"].shape == (4, 30, len(rows))
    np.testing.assert_allclose(
        copies.log_likelihood["y"], stats.nbinom.logpmf(rows["count"], size, size / (size + mean))
    )

    def elpd(loo):
        return loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd

    own = cdajax.loo(model, result, per_copy=True, draws=30)
    assert own.n_data_points == len(rows)
    assert elpd(own) == pytest.approx(elpd(arviz.loo(copies)), rel=1e-4)


def test_the_summary_and_the_report(tmp_path):
    model, result = fit("mixed")
    row, draws = cdajax.summarize(result).loc["area[south]"], result.posterior["beta"].sel(coefficient="area[south]")
    np.testing.assert_allclose(row[["mean", "rate_ratio"]], [draws.mean(), np.exp(draws.median())], rtol=1e-4)
    cdajax.write_report(model, result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "area[south]" in page and "sd_site" in page and "Do not rely on these draws" in page
