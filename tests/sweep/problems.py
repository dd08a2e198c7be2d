"""Small, awkward regressions, each made from a seed, with their posteriors written out in NumPy."""

from typing import NamedTuple

import numpy as np
from scipy import special

import cdajax
from tests.checks import inverse_link
from tests.datasets import KINDS

# One shape, so that the problems share compiled programs.
ROWS = 12
COLUMNS = {
    "centred": lambda rng: rng.normal(size=ROWS),
    "years": lambda rng: 2010.0 + rng.permutation(ROWS),
    "money": lambda rng: rng.lognormal(10, 1, ROWS),
    "tiny": lambda rng: rng.normal(3e-4, 1e-4, ROWS),
    "outlier": lambda rng: np.append(30.0, rng.normal(size=ROWS - 1)),
    "binary": lambda rng: 1.0 * (np.arange(ROWS) % 2),
}
PRIORS = ["default", "default", "flat", "normal", "wide", "t7", "t3"]
EVENTS = [0, 2, 10, 100, 1e4, 1e6]


class Problem(NamedTuple):
    """An intercept, a column and a level. Under the prior, ``matrix @ beta`` is standard: normal, or t with `df`."""

    name: str
    kind: str
    X: np.ndarray
    y: np.ndarray
    trials: np.ndarray
    offset: np.ndarray
    prior: object
    matrix: np.ndarray | None
    df: float | None

    @property
    def has_dispersion(self):
        return self.kind == "negative_binomial"

    def model(self):
        keywords = {"family": "binomial", "trials": self.trials} if "link" in KINDS[self.kind] else {}
        return cdajax.from_arrays(self.X, self.y, offset=self.offset, prior=self.prior, **KINDS[self.kind], **keywords)

    def log_likelihood(self, points):
        """`points` (count, 3 or 4) are the coefficients, and then any log dispersion."""
        eta, y, misses = points[:, :3] @ self.X.T + self.offset, self.y, self.trials - self.y
        if self.kind == "poisson":
            return (y * eta - np.exp(eta)).sum(axis=1)
        if self.has_dispersion:
            log_r = points[:, 3:]
            counts = np.where(y > 0, -special.betaln(np.exp(log_r), np.maximum(y, 1)), 0)
            return (counts - y * np.logaddexp(0, log_r - eta) - np.exp(log_r) * np.logaddexp(0, eta - log_r)).sum(1)
        if self.kind == "cloglog":
            hit, miss = np.where(eta < -30, eta, np.log(-np.expm1(-np.exp(eta)))), -np.exp(np.minimum(eta, 500))
        else:
            log_link = special.log_expit if self.kind == "logit" else special.log_ndtr
            hit, miss = log_link(eta), log_link(-eta)
        return (y * hit + misses * miss).sum(axis=1)

    def log_prior(self, points):
        total = -np.logaddexp(points[:, 3], -points[:, 3]) if self.has_dispersion else np.zeros(len(points))
        if self.matrix is None:
            return total
        squares = (points[:, :3] @ self.matrix.T) ** 2
        return total - (squares / 2 if self.df is None else (self.df + 1) / 2 * np.log1p(squares / self.df)).sum(axis=1)

    def logdensity(self, points):
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.log_likelihood(points) + self.log_prior(points), nan=-np.inf, neginf=-np.inf)


def _prior(name, X, trials):
    """Return the prior as cdajax takes it, and its matrix and degrees of freedom as the manual states them."""
    if name == "flat":
        return cdajax.Flat(), None, None
    if name == "default":
        means = np.average(X, axis=0, weights=trials)
        sds = np.sqrt(np.average((X - means) ** 2, axis=0, weights=trials))
        matrix = np.diag(np.where(np.isin(X, [0, 1]).all(axis=0), 1, sds) / 2.5)
        matrix[0] = means / 10
        return None, matrix, None
    df, scale = {"normal": (None, 5.0), "wide": (None, 100.0), "t7": (7, 2.5), "t3": (3, 2.5)}[name]
    return cdajax.Normal(0, scale) if df is None else cdajax.StudentT(df, 0, scale), np.eye(3) / scale, df


def make_problem(seed):
    rng = np.random.default_rng([2024, seed])
    kind, column, prior = list(KINDS)[seed % len(KINDS)], rng.choice(list(COLUMNS)), rng.choice(PRIORS)
    events, offsets = rng.choice(EVENTS), rng.choice(["small", "small", "huge", "spread"])
    in_level = rng.choice([0, 1, 3, 10, np.nan])  # the events that the level should have; NaN makes it a common one

    x, level = COLUMNS[column](rng), 1.0 * (np.arange(ROWS) >= ROWS - 2)
    reach = 0.3 if kind == "probit" else 1.0
    offset = reach * rng.normal(0, 3 if offsets == "spread" else 0.1, ROWS)
    effects = offset + reach * rng.normal(0, 0.5) * (x - x.mean()) / x.std()
    if "link" in KINDS[kind]:
        trials = np.full(ROWS, np.ceil(max(events, 1) * 10 ** rng.uniform(1, 4) / ROWS))
        rate = max(events, 1) / trials.sum()
        chances = inverse_link(kind, (special.ndtri(rate) if kind == "probit" else np.log(rate)) + effects)
        if not np.isnan(in_level):
            trials[-2:] = np.ceil(np.minimum(max(in_level, 0.3) / 2 / chances[-2:], trials[-2:]))
        y = rng.binomial(trials.astype(int), chances)
    else:
        trials, means = np.ones(ROWS), max(events, 1) * special.softmax(effects)
        if not np.isnan(in_level):
            shrink = np.minimum(max(in_level, 0.3) / 2 / means[-2:], 1)
            means[-2:], offset[-2:] = means[-2:] * shrink, offset[-2:] + np.log(shrink)
        shape = rng.choice([0.5, 3, 1000]) if kind == "negative_binomial" else 1e12
        y = rng.poisson(means * rng.gamma(shape, 1 / shape, ROWS))
    y = y * (events > 0) * np.where(level * (in_level == 0), 0, 1.0)
    offset += (offsets == "huge") * reach * rng.choice([-1, 1]) * rng.uniform(15, 40)

    X = np.column_stack([np.ones(ROWS), x, level])
    # A flat prior needs rows with both outcomes that pin every coefficient down, and more of them for a dispersion.
    is_pinning = (y > 0) & ((y < trials) | ("link" not in KINDS[kind]))
    if prior == "flat" and (is_pinning.sum() < 6 or np.linalg.matrix_rank(X[is_pinning]) < 3):
        prior = "wide"
    name = (
        f"{seed}: {kind}, {prior} prior, {column} column, {offsets} offsets, {y.sum():g} events, {y[-2:].sum():g} rare"
    )
    return Problem(name, kind, X, y, trials, offset, *_prior(prior, X, trials))
