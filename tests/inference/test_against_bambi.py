"""Posteriors, predictions and cross-validation against Bambi's, under the same priors. Needs bambi and nutpie."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import cdajax
from cdajax.sampling.result import import_arviz
from tests.checks import Z_LIMIT, errors_between

pytestmark = pytest.mark.long

CASES = {
    "logistic": ("event ~ scale(x) + z + I(z**2) + a", "bernoulli", "p"),
    "negative_binomial": ("visits ~ center(x) + a + offset(np.log(years))", "negative_binomial", "mu"),
    "mixed": ("p(cases, n) ~ x + (1|g) + (0 + z|g)", "binomial", "p"),
}


def simulate(rows, seed):
    rng = np.random.default_rng(seed)
    x, z, years = rng.normal(1 + seed, 1, rows), rng.normal(size=rows), rng.uniform(0.5, 3, rows)
    a, g, n = rng.choice(["u", "v", "w"], rows), rng.integers(0, 12, rows), rng.integers(5, 40, rows)
    eta = -3.5 + 0.5 * x + 0.4 * (a == "v")
    return pd.DataFrame({"x": x, "z": z, "years": years, "a": a, "g": [f"g{i:02}" for i in g], "n": n}).assign(
        event=(rng.random(rows) < expit(eta)).astype(int),
        visits=rng.poisson(years * np.exp(eta + 2) * rng.gamma(1.5, 1 / 1.5, rows)),
        cases=rng.binomial(n, expit(eta + rng.normal(0, 0.6, 12)[g] + z * rng.normal(0, 0.4, 12)[g])),
    )


def fit_with_bambi(bambi, formula, family, frame):
    normal, spread = bambi.Prior("Normal", mu=0, sigma=3), bambi.Prior("HalfStudentT", nu=3, sigma=2.5)
    priors = {"Intercept": normal, "common": normal, "group_specific": bambi.Prior("Normal", mu=0, sigma=spread)}
    if family == "negative_binomial":
        priors["alpha"] = bambi.Prior("HalfCauchy", beta=1)
    options = {"priors": priors, "auto_scale": False, "center_predictors": False}
    model = bambi.Model(formula, frame, family=family.replace("_", ""), **options)
    return model, model.fit(draws=4000, chains=4, inference_method="nutpie", random_seed=1, progressbar=False)


def side_by_side(variables):
    return np.concatenate([np.reshape(values.values, (*values.shape[:2], -1)) for values in variables], axis=-1)


@pytest.mark.parametrize("case", CASES)
def test_posteriors_and_predictions_agree_with_bambi(case):
    bambi = pytest.importorskip("bambi")
    pytest.importorskip("nutpie")
    (formula, family, mean), frame, new = CASES[case], simulate(600, 0), simulate(8, 1)
    model = cdajax.from_formula(formula, frame, family=family, prior=cdajax.Normal(0, 3))
    result = cdajax.sample(model, draws=4000, progress=False)
    peer, theirs = fit_with_bambi(bambi, formula, family, frame)

    pairs = {name: name.partition("[")[0] for name in model.names}
    ours, others = [result.posterior["beta"]], [theirs.posterior[name] for name in dict.fromkeys(pairs.values())]
    twins = {"dispersion": "alpha", "sd_g": "1|g_sigma", "sd_z|g": "z|g_sigma", "u_g": "1|g", "u_z|g": "z|g"}
    for name in twins.keys() & set(model.variable_names):
        ours.append(result.posterior[name])
        others.append(theirs.posterior[twins[name]])
    scores = {"posterior": errors_between(side_by_side(ours), side_by_side(others))}

    predicted = peer.predict(theirs, data=new, kind="response", inplace=False, random_seed=2)
    scores["means"] = errors_between(cdajax.predict(model, result, new), predicted.posterior[mean])
    (outcomes,) = predicted.posterior_predictive.data_vars.values()
    own = cdajax.predict(model, result, new, kind="outcome")
    scores["outcomes"] = errors_between(own, outcomes)[:2]  # counts have no 5% tails

    (terms,) = peer.compute_log_likelihood(theirs, inplace=False).log_likelihood.data_vars.values()
    own = cdajax.log_likelihood(model, result).log_likelihood["y"]
    scores["log likelihood"] = errors_between(own.values.sum(-1, keepdims=True), terms.values.sum(-1, keepdims=True))
    largest = {name: (round(float(values.max()), 2), values.size) for name, values in scores.items()}
    print(case, largest, import_arviz().__version__)
    assert all(score < Z_LIMIT for score, _ in largest.values()), largest
