"""Predicted against observed events, in bins of rows that each expect a like share of the events.

Rows are ordered by their fixed effects, smooths and offset. Group effects count in the predictions but not in the
order: a level's effect follows its own outcomes, so sorting by it would gather the lucky rows and fault a sound model.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cdajax.families.base import Family
from cdajax.inference.predictor import Block, Predictor
from cdajax.inference.saved_fits import without_data
from cdajax.models import Model
from cdajax.runtime.arrays import slices

_MOST_BINS = 10
_EVENTS_PER_BIN = 8
_DRAWS = 200
_REPLICATES = 50  # of the outcomes, for each draw
_MOST_ROWS = 50_000
_MOST_CELLS = 10**7
_BLOCK = 2**16
_SURPRISING = 5e-4  # in one tail of one bin: with ten bins, a sound model is flagged at most once in a hundred fits


class Binned(NamedTuple):
    """A row of `table` for each bin, from low risk to high.

    Its columns are `size` (trials or rows, with their weights), `observed`, the mean `predicted`, the 95% predictive
    interval from `low` to `high`, and `is_surprising`. `is_sampled` says that the intervals come from a sample of
    the rows, and `is_rough` that a variable had no draws, so that independent normals stood in for them.
    """

    table: pd.DataFrame
    is_sampled: bool
    is_rough: bool


class _Block(NamedTuple):
    rows: np.ndarray
    risk: np.ndarray
    expected: np.ndarray


def _mean(family: Family, eta: np.ndarray) -> np.ndarray:
    """Apply the inverse link in blocks of one length, so that it compiles once."""
    padded = np.zeros((-(-eta.size // _BLOCK), _BLOCK))
    padded.reshape(-1)[: eta.size] = np.minimum(eta, 100.0).ravel()
    return np.concatenate([family.response(block) for block in padded])[: eta.size].reshape(eta.shape)


def _at_the_mean(model: Model, predictor: Predictor) -> Iterator[_Block]:
    """Yield all rows, a block at a time, with their risk and their expected events at the posterior mean."""
    theta, reported = model.standardized(predictor.mean("beta")), model.reported_rows
    effects = [predictor.mean(f"u_{term.name}") for term in reported.groups]
    fields = model.description.recipe.memory.fields
    smooths = [
        k for k, term in enumerate(reported.groups) if term.name in fields and not fields[term.name].is_group_effect
    ]
    for block in slices(len(model.rows.y), _BLOCK):
        rows = reported.take(block)
        risk, eta = rows.predictor(theta), rows.predictor(theta, effects)
        risk = sum((rows.groups[k].predictor(effects[k]) for k in smooths), risk)
        expected = rows.size * np.maximum(_mean(model.family, eta), 1e-300)
        # In float32, so that rounding does not part rows of equal risk.
        yield _Block(np.arange(block.start, block.stop), risk.astype(np.float32), expected)


def _choose_rows(blocks: Iterator[_Block], most: int, rng: np.random.Generator) -> tuple[_Block, float]:
    """Keep the `most` rows whose expected events over a uniform draw are largest, and return the next such ratio.

    A kept row that stands for the larger of its own expected events and that ratio makes every sum unbiased: this is
    priority sampling (Duffield, Lund and Thorup). The ratio is 0 if all rows are kept.
    """
    kept, threshold = [np.empty(0, int), np.empty(0, np.float32), np.empty(0), np.empty(0)], 0.0
    for block in blocks:
        priority = block.expected / (1 - rng.random(len(block.rows)))
        enters = priority > threshold
        kept = [np.concatenate([old, new[enters]]) for old, new in zip(kept, (*block, priority), strict=True)]
        if len(kept[-1]) > most:
            order = np.argpartition(-kept[-1], most)
            kept, threshold = [column[order[:most]] for column in kept], kept[-1][order[most]]
    return _Block(*kept[:3]), float(threshold)


def _edges(risk: np.ndarray, events: np.ndarray, wanted: int) -> np.ndarray:
    """Return the highest risk in each bin but the last. No bin is empty."""
    edges = np.unique(risk)
    if len(edges) > wanted:
        edges = np.unique(np.quantile(risk, np.arange(1, wanted + 1) / wanted, weights=events, method="inverted_cdf"))
    return edges[:-1]


def _moments(model: Model, predictor: Predictor, rows: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of each bin's events, and its variance less that mean, as (draw, bin). `sizes` is (row, bin)."""
    coefficients = model.standardized(predictor.entries("beta", np.arange(len(model.names))))
    means, squares = np.zeros((2, predictor.count, sizes.shape[1]))
    for some in slices(len(rows), predictor.step):
        rates = _mean(model.family, predictor.linear(Block(model.reported_rows.take(rows[some])), coefficients)).T
        means, squares = means + rates @ sizes[some], squares + rates**2 @ sizes[some]
    return means, model.family.distribution.excess * squares / np.reshape(predictor.dispersion or 1, (-1, 1))


def _simulate(means: np.ndarray, excesses: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw each bin's events from the binomial, Poisson or negative binomial that has their mean and variance."""
    shape, largest = (_REPLICATES, *means.shape), 1e15
    means = np.clip(means, 1e-100, largest)
    count = np.clip(means**2 / np.maximum(np.abs(excesses), 1e-300), 1e-100, largest)
    if (excesses < 0).any():
        trials = np.ceil(np.maximum(count, means) * (1 - 1e-9))
        events = rng.binomial(trials.astype(np.int64), np.minimum(means / trials, 1), shape)
    else:
        rates = rng.gamma(count, means / count, shape) if excesses.any() else means
        events = rng.poisson(np.minimum(rates, largest), shape)
    return events.reshape(-1, means.shape[1])


def bin_events(model: Model, result: Any) -> Binned:
    """Compare the events of the model's own rows with its predictions. Every row is read twice, whatever the draws."""
    rng, chains = np.random.default_rng(0), min(result.posterior.sizes["chain"], _DRAWS)
    predictor = Predictor(without_data(model), result, chains=chains, draws=-(-_DRAWS // chains))
    y, size = model.rows.y, model.rows.size
    blocks = partial(_at_the_mean, model, predictor)
    (rows, risk, expected), threshold = _choose_rows(blocks(), min(_MOST_ROWS, _MOST_CELLS // model.width), rng)
    shares = np.maximum(expected, threshold)
    edges = _edges(risk, shares, int(np.clip(y.sum() // _EVENTS_PER_BIN, 1, _MOST_BINS)))
    totals = np.zeros((3, len(edges) + 1))
    for block in blocks():
        bins = np.searchsorted(edges, block.risk)
        totals += [
            np.bincount(bins, each, len(edges) + 1) for each in (size[block.rows], y[block.rows], block.expected)
        ]

    # The chosen rows of a bin are scaled to expect, at the posterior mean, just what all its rows do.
    bins, sizes = np.searchsorted(edges, risk), np.zeros((len(rows), len(edges) + 1))
    sizes[np.arange(len(rows)), bins] = size[rows] * (shares / expected) * (totals[2] / np.bincount(bins, shares))[bins]
    means, excesses = _moments(model, predictor, rows, sizes)
    events = _simulate(means, excesses, rng)
    low, high = np.quantile(events, [0.025, 0.975], axis=0, method="inverted_cdf")
    tail = np.minimum((events <= np.ceil(totals[1])).mean(axis=0), (events >= np.floor(totals[1])).mean(axis=0))
    columns = {"size": totals[0], "observed": totals[1], "predicted": means.mean(axis=0), "low": low, "high": high}
    is_rough = bool(predictor.approximated)
    table = pd.DataFrame(columns | {"is_surprising": (tail < _SURPRISING) & (not is_rough)})
    return Binned(table, threshold > 0, is_rough)
