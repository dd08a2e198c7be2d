"""A case as a NumPyro model with cdajax's posterior, written for speed.

Equal rows are merged, columns are standardised, a curve is worked out only at its distinct values, and a sparse matrix
is multiplied by SciPy. The site "reported" holds the coefficients and the hyperparameters.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from experiments.benchmarks.programs import term_priors
from experiments.benchmarks.programs.problem import INTERCEPT_SD, SLOPE_SD
from experiments.cases import TABLE_KEYS, find_file, read_case, read_words

_TERM = re.compile(r"\(1(?: \+ (?P<slope>\w+))?\|(?P<group>\w+)\)|(?P<call>\w+)\((?P<of>\w+)[^)]*\)|(?P<column>\w+)")


class Written(NamedTuple):
    """A NumPyro `model` with no arguments, and the `intercept` that fits the overall rate."""

    model: Callable[[], None]
    intercept: float


class _Effects(NamedTuple):
    draw: Callable[[], term_priors.Drawn]
    levels: np.ndarray
    covariate: np.ndarray | None = None

    def at_rows(self, values: Array) -> Array:
        if self.covariate is None:
            return values[self.levels]
        return values[:, 0][self.levels] + values[:, 1][self.levels] * self.covariate


def _observe(family: str, eta: Array, events: np.ndarray, sizes: np.ndarray) -> None:
    """The value and the gradient share one exponential, which the barriers keep XLA from working out again."""

    def forward(eta: Array) -> tuple[Array, Array]:
        eta = jax.lax.optimization_barrier(eta)
        odds = jax.lax.optimization_barrier(jnp.exp(eta))
        cumulant, mean = (odds, odds) if family == "poisson" else (jnp.log1p(odds), odds / (1 + odds))
        return jnp.sum(events * eta - sizes * cumulant), jax.lax.optimization_barrier(events - sizes * mean)

    likelihood = jax.custom_vjp(lambda eta: forward(eta)[0])
    likelihood.defvjp(forward, lambda residuals, weight: (weight * residuals,))
    numpyro.factor("y", likelihood(eta))


def _report(*parts: Array) -> None:
    numpyro.deterministic("reported", jnp.concatenate([jnp.ravel(part) for part in parts]))


def _effects(term: re.Match, rows: pd.DataFrame, spec: dict[str, Any], scaling_factor: float | None) -> _Effects:
    name, column = term[0], rows[term["group"] or term["of"]].to_numpy()
    values, index = np.unique(column, return_inverse=True)
    index = index.astype(np.int32)
    if term["slope"]:
        return _Effects(partial(term_priors.correlated, name, len(values)), index, rows[term["slope"]].to_numpy(float))
    if term["group"]:
        return _Effects(partial(term_priors.independent, name, len(values)), index)
    if term["call"] == "s":
        return _Effects(partial(term_priors.smooth, name, term_priors.smooth_basis(values)), index)
    if term["call"] == "bym2":
        if scaling_factor is None:
            raise ValueError(f"{name} needs the graph's `scaling_factor` among the run's options.")
        pairs = np.searchsorted(values, pd.read_csv(find_file(spec["graph"])).to_numpy()).astype(np.int32)
        return _Effects(partial(term_priors.bym2, name, len(values), pairs, scaling_factor), index)
    prior = {"rw1": term_priors.random_walk, "ar1": term_priors.autoregression}[term["call"]]
    return _Effects(partial(prior, name, int(np.ptp(values)) + 1), (column - values[0]).astype(np.int32))


def _from_formula(spec: dict[str, Any], scaling_factor: float | None) -> Written:
    formula, frame = read_case(*(spec.get(key) for key in TABLE_KEYS))  # type: ignore[arg-type]
    outcome, right = map(str.strip, formula.split("~"))
    terms = [term for term in _TERM.finditer(right) if term[0] != "1"]
    fixed = [term["column"] or term["of"] for term in terms if term["column"] or term["call"] == "s"]
    used = {term[key] for term in terms for key in ("slope", "group", "of", "column") if term[key]}
    frame = frame.assign(_size=frame[spec["exposure"]] if "exposure" in spec else 1)
    rows = frame.groupby(sorted(used), as_index=False, sort=False)[[outcome, "_size"]].sum()
    events, sizes, X = rows[outcome].to_numpy(float), rows["_size"].to_numpy(float), rows[fixed].to_numpy(float)
    center = frame[fixed].mean().to_numpy(float)
    scale = np.where(((X == 0) | (X == 1)).all(axis=0), 1, frame[fixed].std(ddof=0).to_numpy(float))
    effects = [_effects(term, rows, spec, scaling_factor) for term in terms if not term["column"]]
    columns = np.ascontiguousarray((X / scale).T)

    def model() -> None:
        intercept = numpyro.sample("intercept", dist.Normal(0, INTERCEPT_SD))
        slopes = numpyro.sample("slopes", dist.Normal(0, SLOPE_SD).expand([len(fixed)])) if fixed else jnp.zeros(0)
        intercept -= slopes / scale @ center
        drawn = [each.draw() for each in effects]
        eta = intercept + slopes @ columns
        eta += sum(each.at_rows(values) for each, (values, _) in zip(effects, drawn, strict=True))
        _observe(spec.get("family", "bernoulli"), eta, events, sizes)
        _report(intercept, slopes / scale, *(hyper for _, own in drawn for hyper in own))

    return Written(model, float(np.log(events.sum() / sizes.sum())))


def _product(X: Any) -> Callable[[Array], Array]:
    """Return the product with a sparse `X`. SciPy's takes about a tenth of the time of JAX's on a processor."""

    def times(matrix: Any, vector: Array) -> Array:
        kind = jax.ShapeDtypeStruct(matrix.shape[:1], vector.dtype)
        return jax.pure_callback(lambda vector: matrix @ np.asarray(vector), kind, vector)

    product = jax.custom_vjp(partial(times, X))
    product.defvjp(lambda beta: (times(X, beta), None), lambda _, weights: (times(X.T, weights),))
    return product


def _from_words(spec: dict[str, Any]) -> Written:
    X, y = read_words(spec["file"], spec["words"], spec["outcome"])
    product, center, count, rate = _product(X), X.mean(axis=0), X.shape[1], y.mean()
    information = len(y) * rate * (1 - rate) * np.mean(center * (1 - center))
    global_scale = spec["expected"] / (count - spec["expected"]) / np.sqrt(information)

    def model() -> None:
        beta, hypers = term_priors.horseshoe(count, global_scale)
        intercept = numpyro.sample("intercept", dist.Normal(0, INTERCEPT_SD)) - beta @ center
        _observe("bernoulli", intercept + product(beta), y, np.ones(len(y)))
        _report(intercept, beta, *hypers)

    return Written(model, float(np.log(rate)))


def write_model(spec: dict[str, Any], scaling_factor: float | None = None) -> Written:
    return _from_words(spec) if "words" in spec else _from_formula(spec, scaling_factor)
