"""Small models that several test files use."""

import numpy as np
import pandas as pd
from scipy import stats

import cdajax
from cdajax.commands.fit import DEMO_FORMULA
from cdajax.terms.design import Design
from cdajax.terms.sparse import as_term
from experiments.cases import find_file
from tests.checks import log_likelihood, quadrature

KINDS = {
    "logit": {"link": "logit"},
    "probit": {"link": "probit"},
    "cloglog": {"link": "cloglog"},
    "poisson": {"family": "poisson"},
    "negative_binomial": {"family": "negative_binomial"},
}


def three_events(num_rows=2000):
    """An intercept and a slope, with so few events that the posterior is far from normal."""
    x = stats.norm.ppf((np.arange(num_rows) + 0.5) / num_rows)
    y = np.zeros(num_rows)
    y[(num_rows * np.array([0.3, 0.8, 0.97])).astype(int)] = 1
    return np.column_stack([np.ones(num_rows), x]), y


def three_events_truth(kind, log_prior=lambda intercept, slope: 0):
    """The mean, sd and quantiles of the posterior of `three_events`, by quadrature."""
    X, y = three_events()

    def logdensity(intercepts, slopes):
        lines = zip(intercepts, slopes, strict=True)
        values = [log_likelihood(kind, a[:, None] + b[:, None] * X[:, 1], y).sum(1) for a, b in lines]
        return np.array(values) + log_prior(intercepts, slopes)

    box = [(-6.5, -2.2), (-1.0, 1.8)] if kind == "probit" else [(-18, -4.3), (-2.8, 4.4)]
    return quadrature(logdensity, [np.linspace(*box[0], 140), np.linspace(*box[1], 90)])


def flights_model(formula=DEMO_FORMULA, **keywords):
    return cdajax.from_formula(formula, pd.read_csv(find_file("flights.csv.gz"), engine="pyarrow"), **keywords)


def draws_of(result):
    """The scalar parameters of a fixed-effects result, as (chain, draw, parameter), with a dispersion as its log."""
    posterior = result.posterior
    extra = [np.log(posterior["dispersion"].values)] if "dispersion" in posterior else []
    return np.dstack([posterior["beta"].values, *extra])


def as_design(matrix):
    return Design.of(as_term(matrix))
