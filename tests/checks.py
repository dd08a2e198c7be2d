"""Comparisons of draws with an independent truth, in Monte Carlo standard errors."""

import numpy as np
import xarray as xr
from scipy import interpolate, special, stats

from cdajax.sampling.result import import_arviz

# A correct sampler exceeds this with probability 7e-6 for each statistic.
Z_LIMIT = 4.5
PROBABILITIES = (0.005, 0.025, 0.5, 0.975, 0.995)


def ess(draws, method="mean"):
    """ArviZ's ESS for each parameter of (chain, draw, parameter)."""
    data = xr.Dataset({"x": (("chain", "draw", "parameter"), np.asarray(draws, float))})
    return import_arviz().ess(data, method=method)["x"].values


def mean_and_error(draws):
    return draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)) / np.sqrt(ess(draws))


def errors_against_truth(draws, mean, sd, quantiles, probabilities=PROBABILITIES):
    """z-scores of the mean, the variance and the share below each of `quantiles` (probability, parameter)."""
    draws = np.asarray(draws, float)
    features = [((draws - mean) / sd, 0), (((draws - mean) / sd) ** 2, 1)]
    features += [((draws < value).astype(float), share) for value, share in zip(quantiles, probabilities, strict=True)]
    scores = []
    for values, expected in features:
        estimate, error = mean_and_error(values)
        scores.append((estimate - expected) / np.maximum(error, 1e-300))
    return np.abs(scores)


def errors_between(draws, reference):
    """z-scores of the differences in mean, variance and 5% tails between two runs, each (chain, draw, parameter)."""
    draws, reference = np.asarray(draws, float), np.asarray(reference, float)
    pooled = np.concatenate([run.reshape(-1, run.shape[-1]) for run in (draws, reference)])
    mean, (low, high) = pooled.mean(0), np.quantile(pooled, [0.05, 0.95], axis=0)
    scores = []
    for feature in (lambda x: x, lambda x: (x - mean) ** 2, lambda x: 1.0 * (x < low), lambda x: 1.0 * (x > high)):
        (first, first_error), (second, second_error) = (mean_and_error(feature(run)) for run in (draws, reference))
        scores.append((first - second) / np.hypot(first_error, second_error))
    return np.abs(scores)


def quadrature(logdensity, axes, probabilities=PROBABILITIES):
    """The mean, sd and quantiles of each coordinate, from a log density on the even grid spanned by `axes`."""
    values = logdensity(*np.meshgrid(*axes, indexing="ij"))
    mass = np.exp(values - values.max())
    mass /= mass.sum()
    summaries = []
    for index, axis in enumerate(axes):
        marginal = mass.sum(axis=tuple(other for other in range(len(axes)) if other != index))
        assert max(marginal[0], marginal[-1]) < 1e-6, "the grid cuts off the posterior"
        mean = marginal @ axis
        fine = np.linspace(axis[0], axis[-1], 50 * len(axis))
        cumulative = interpolate.CubicSpline(axis, marginal).antiderivative()(fine)
        quantiles = np.interp(probabilities, np.maximum.accumulate(cumulative) / cumulative[-1], fine)
        summaries.append((mean, np.sqrt(marginal @ (axis - mean) ** 2), quantiles))
    means, sds, quantiles = map(np.array, zip(*summaries, strict=True))
    return means, sds, quantiles.T


def log_likelihood(kind, eta, y, trials=1, dispersion=None):
    """Each row's log likelihood, by SciPy. `kind` is a link or a count family."""
    if kind == "poisson":
        return stats.poisson.logpmf(y, np.exp(eta))
    if kind == "negative_binomial":
        return stats.nbinom.logpmf(y, dispersion, dispersion / (dispersion + np.exp(eta)))
    return stats.binom.logpmf(y, trials, inverse_link(kind, eta))


def inverse_link(link, eta):
    return {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda x: -np.expm1(-np.exp(x))}[link](eta)
