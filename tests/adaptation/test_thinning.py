"""The default tables of the thinned accept give every light row a rate that covers its remainders, in every ball."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import special, stats

import cdajax
from cdajax.adaptation.survey import survey_rows
from cdajax.adaptation.thinning import build_thinning
from cdajax.kernels.judges.thinning import needed_rate
from cdajax.models.differences import remainder_changes
from tests.datasets import KINDS
from tests.mixed_cases import draw_outcomes

ROWS, PAIRS = 12_000, 60
SEEDS = range(4)


def random_model(kind, seed):
    """Rare events on a normal column and a skewed one, with offsets and weights.

    Half of the seeds give so few events that a family with a cubic bound uses it.
    """
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(ROWS), rng.normal(50, 3, ROWS), rng.exponential(size=ROWS)])
    offset = rng.normal(0, 0.3, ROWS)
    events = 300 if kind == "negative_binomial" else 80 if seed % 4 < 2 else 12
    eta = np.log(events / ROWS) + 0.1 * (X[:, 1] - 50) - 0.3 * X[:, 2] + offset
    y = draw_outcomes(rng, kind, special.ndtri(np.exp(eta)) if kind == "probit" else eta, 1, 0.05)
    offset = offset / 3 if kind == "probit" else offset
    return cdajax.from_arrays(X, y, offset=offset, weights=rng.choice([0, 0.5, 1, 2], ROWS), **KINDS[kind])


def tables_for(model, laplace, seed):
    """Odd seeds expand off the mode and on turned axes, as a warm-up does that has refitted its normal."""
    (center, scale), rng = laplace, np.random.default_rng(seed)
    if seed % 2:
        center = center + scale @ rng.normal(0, 0.5, len(center))
        scale = scale @ stats.ortho_group.rvs(len(center), random_state=rng) * rng.uniform(0.8, 1.3, len(center))
    tables = build_thinning(model, survey_rows(model, center, scale))
    assert len(tables.radii) == 5 and (tables.ticket_counts > 0).mean() > 0.5
    return tables


@jax.jit
def _shares(model, tables, olds, news):
    center, degree = tables.expansion.center, tables.expansion.degree
    chances = tables.ticket_counts / len(tables.tickets)

    def of_pair(pair):
        sizes = sum(abs(remainder_changes(model.family, model.rows, center, 0 * end, end, degree)[0]) for end in pair)
        return (sizes / chances).max(where=chances > 0, initial=0) / needed_rate(model.family, tables, *pair)

    return jax.lax.map(of_pair, (olds, news))


def shares_of_rate(model, tables, seed):
    """For each ball, the largest share of its rate that a light row's two remainders take, on moves that end there.

    Their sum is at least their difference, which the accept needs. A third of the moves end on the ball's edge. They
    start anywhere inside it, at the centre, or opposite their end.
    """
    rng, radii, whitening = np.random.default_rng(seed), np.asarray(tables.radii), tables.expansion.whitening
    directions = rng.normal(size=(2, len(radii), PAIRS, len(whitening)))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    inner, depth = np.append(radii[0] / 4, radii[:-1]), rng.uniform(-0.5, 1, (PAIRS, 1)).clip(min=1e-9)
    news = directions[0] * (radii[:, None, None] - (radii - inner)[:, None, None] * depth)
    olds = directions[1] * radii[:, None, None] * rng.random((PAIRS, 1))
    olds[:, ::4], olds[:, 1::4] = 0, -news[:, 1::4]
    changes = (np.linalg.solve(whitening, points.reshape(-1, len(whitening)).T).T for points in (olds, news))
    return np.reshape(_shares(model, tables, *changes), (len(radii), PAIRS)).max(axis=1)


def shares_by_seed(kind, spoil=lambda tables: tables):
    """Return the shares (seed, ball), and the degrees that the tables had."""
    shares, degrees = [], set()
    for seed in SEEDS:
        model = random_model(kind, seed)
        laplace, model = model.approximation[:2], jax.device_put(model)
        tables = tables_for(model, laplace, seed)
        shares.append(shares_of_rate(model, spoil(tables), seed))
        degrees.add(tables.expansion.degree)
    return np.array(shares), degrees


@pytest.mark.parametrize("kind", [k if k == "logit" else pytest.param(k, marks=pytest.mark.long) for k in KINDS])
def test_the_rate_covers_every_light_row_in_every_ball(kind):
    shares, degrees = shares_by_seed(kind)
    assert shares.min() > 0 and shares.max() <= 1
    assert degrees == ({2, 3} if random_model(kind, 0).family.cubic_bound else {2})


def test_no_rate_is_enough_beyond_the_last_ball():
    model = random_model("logit", 0)
    tables = tables_for(jax.device_put(model), model.approximation[:2], 0)
    edge, rate = model.approximation.scale[:, 0] * tables.radii[-1], jax.jit(needed_rate, static_argnums=0)
    assert np.isfinite(rate(model.family, tables, 0 * edge, 0.999 * edge))
    assert rate(model.family, tables, 0 * edge, 1.001 * edge) == np.inf
    assert rate(model.family, tables, 1.001 * edge, 0 * edge) == np.inf


def test_the_inner_balls_bound_used_for_every_ball_is_caught():
    def spoil(tables):
        growth = (tables.radii / tables.radii[0]) ** (tables.expansion.degree + 1)
        return replace(tables, bounds=tables.bounds[0] * growth)

    shares, _ = shares_by_seed("logit", spoil)
    assert shares[:, 0].max() <= 1 and shares[:, -1].max() > 2
