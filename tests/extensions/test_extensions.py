"""A family and a term from outside the package work all the way through, with nothing inside changed or patched."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cdajax
from tests.checks import Z_LIMIT, errors_against_truth, quadrature
from tests.extensions.geometric import GEOMETRIC
from tests.extensions.tent import tent

NAMESPACE = {"tent": tent, "family": GEOMETRIC}
NEW = pd.DataFrame({"x": [0.0, 0.3, 1.0]})


def table(rows, curve):
    rng = np.random.default_rng(0)
    x = rng.random(rows)
    return pd.DataFrame({"x": x, "y": rng.geometric(1 / (1 + np.exp(curve(x)))) - 1})


def log_probability(y, eta):
    return stats.geom.logpmf(y + 1, 1 / (1 + np.exp(eta)))


def interpolate(x, knots):
    """Return the curves (..., x) through the values `knots` (..., k)."""
    grid = np.linspace(0, 1, knots.shape[-1])
    return knots @ np.array([np.interp(x, grid, unit) for unit in np.eye(len(grid))])


def assert_saves_and_reports(model, result, link, words, folder):
    cdajax.save(model, result, folder)
    for fit in ((model, result), cdajax.load(folder, namespace=NAMESPACE)):
        assert_allclose(cdajax.predict(*fit, NEW), np.exp(link), rtol=1e-10)
    cdajax.write_report(model, result, folder / "report.html")
    page = (folder / "report.html").read_text("utf-8")
    assert all(word in page for word in ("geometric", "No problems found", *words))


def test_with_a_fixed_prior(tmp_path):
    frame = table(300, lambda x: x - 1.5)
    model = cdajax.from_formula("y ~ 0 + tent(x, 2)", frame, family=GEOMETRIC, prior=cdajax.Normal(0, 2))
    assert model.names == ("tent(x, 2)[0]", "tent(x, 2)[1]") and type(model.terms[0]).__name__ == "Tent"
    result = cdajax.sample(model, draws=5000, progress=False)
    beta = result.posterior["beta"].values

    def logdensity(*knots):
        knots = np.stack(knots, axis=-1)
        return log_probability(frame["y"].values, interpolate(frame["x"], knots)).sum(-1) - (knots**2).sum(-1) / 8

    truth = quadrature(logdensity, [np.linspace(-4, 0.5, 150), np.linspace(-2.5, 1.5, 150)])
    assert result.posterior.attrs["sampler"] == "cda" and errors_against_truth(beta, *truth).max() < Z_LIMIT
    pointwise = cdajax.log_likelihood(model, result, draws=1).log_likelihood["y"]
    assert_allclose(pointwise, log_probability(frame["y"].values, interpolate(frame["x"], beta[:, :1])))
    link = interpolate(NEW["x"], beta)
    zeros = (cdajax.predict(model, result, NEW, kind="outcome").values == 0) - 1 / (1 + np.exp(link))
    assert np.abs(zeros.mean((0, 1)) / zeros.std((0, 1))).max() < Z_LIMIT / np.sqrt(20_000)
    assert_saves_and_reports(model, result, link, ["tent(x, 2)[1]"], tmp_path)
    with pytest.raises(cdajax.InputError, match="geometric.*namespace"):
        cdajax.load(tmp_path)


@pytest.mark.long
def test_with_a_learned_scale(tmp_path):
    frame, name = table(600, lambda x: 1.5 * np.sin(9 * x)), "tent(x, 9, True)"
    model = cdajax.from_formula(f"y ~ {name}", frame, family=GEOMETRIC, prior=cdajax.Normal(0, 1))
    result = cdajax.sample(model, draws=3000, progress=False)
    beta, effects = result.posterior["beta"].values, result.posterior[f"u_{name}"]
    assert result.posterior.attrs["sampler"] == "nuts" and effects[effects.dims[-1]].values[1] == "0.125"

    def by_hand(beta, log_sd, u):
        priors = stats.norm.logpdf(beta).sum() + stats.t.logpdf(np.exp(log_sd), 3, 0, 2.5) + log_sd
        rows = log_probability(frame["y"], beta + interpolate(frame["x"], u)).sum()
        return rows + priors + stats.norm.logpdf(u, 0, np.exp(log_sd)).sum()

    points = [(beta[0, draw], 0.3 * draw, effects.values[0, draw]) for draw in (0, 1)]
    ours = [jax.jit(model.logdensity_fn)({"beta": b, f"log_sd_{name}": s, f"u_{name}": u}) for b, s, u in points]
    assert_allclose(np.diff(ours), np.diff([by_hand(*point) for point in points]))
    assert_saves_and_reports(model, result, beta + interpolate(NEW["x"], effects.values), [name, "0.125"], tmp_path)
    assert_allclose(cdajax.predict(model, result, NEW, kind="link", group_effects=False), beta + np.zeros(3))
    with pytest.raises(cdajax.InputError, match="no move for the effects.*'nuts'"):
        cdajax.sample(model, sampler="cda")


def test_a_term_with_a_scale_stands_alone_and_needs_proper_priors():
    frame = table(50, np.sin)
    with pytest.raises(cdajax.InputError, match="on its own"):
        cdajax.from_formula("y ~ x:tent(x, 3, True)", frame, family="poisson")
    with pytest.raises(cdajax.InputError, match="Use proper priors"):
        cdajax.from_formula("y ~ tent(x, 3, True)", frame, family="poisson", prior=cdajax.Flat())
    crossed = pickle.loads(pickle.dumps(cdajax.from_formula("y ~ 0 + x:tent(x, 2)", frame, family="poisson")))
    assert crossed.names == ("x:tent(x, 2)[0]", "x:tent(x, 2)[1]")
